//! Bundles that hosts lend for our own reads. No record names one, so none outlasts its hosts.

use std::collections::BTreeMap;
use std::fs::File;

use mesa_serf_proto::host::{Reply, WireName};
use mesa_serf_proto::pipe::Topic;

use crate::error::Result;
use crate::runtime::{Asker, Signal};
use crate::store::{Replica, StoreCx};

#[derive(Default)]
pub(in crate::store) struct Loans(BTreeMap<Topic, Loan>);

struct Loan {
    replica: Replica,
    lenders: Vec<Asker>,
}

impl Loans {
    pub(in crate::store) fn get(&self, topic: &Topic) -> Option<&Replica> {
        self.0.get(topic).map(|loan| &loan.replica)
    }
}

impl StoreCx<'_> {
    pub(crate) fn borrow_bundle(&mut self, asker: Asker, name: WireName, file: File) -> Result<()> {
        self.verify_bundle(asker, Some(name), file, |cx, asker, replica| {
            let lenders: Vec<_> =
                cx.store.loans.0.values().flat_map(|loan| &loan.lenders).collect();
            let checked = cx.runtime.check_standing(lenders.into_iter(), &asker);
            if checked.is_ok() && cx.runtime.is_connected(asker.host) {
                cx.add_loan(asker.clone(), replica);
            } else {
                cx.discard_stored(replica.message);
            }
            cx.runtime.conclude(&asker, checked.map(|()| Reply::Okay));
        })
    }

    pub(in crate::store) fn end_loans(&mut self, is_gone: &dyn Fn(&Asker) -> bool) {
        let ended = self.store.loans.0.extract_if(.., |_, loan| {
            loan.lenders.retain(|lender| !is_gone(lender));
            loan.lenders.is_empty()
        });
        for (_, loan) in ended.collect::<Vec<_>>() {
            self.discard_stored(loan.replica.message);
        }
    }

    fn add_loan(&mut self, lender: Asker, replica: Replica) {
        let topic = replica.topic.clone();
        if let Some(loan) = self.store.loans.0.get_mut(&topic) {
            loan.lenders.push(lender);
            return self.discard_stored(replica.message);
        }
        self.store.loans.0.insert(topic.clone(), Loan { replica, lenders: vec![lender] });
        self.runtime.raise(Signal::Imported(topic));
    }
}
