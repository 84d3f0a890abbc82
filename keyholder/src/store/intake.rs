//! A host's value on its way into the pier, and whether the host still wants it there.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use mesa_serf_proto::host::Content;
use mesa_wire::Noun;

use super::Store;
use super::jam_source::{Jam, wrap};
use crate::error::Result;
use crate::runtime::Asker;

pub(crate) struct Intake {
    pub(super) value: Value,
    pub(crate) errand: Errand,
    pub(crate) held_bytes: usize,
    /// Whether it gets a file even if it is small.
    pub(crate) is_filed: bool,
}

pub(super) enum Value {
    Jam(Jam),
    File { items: Vec<Noun>, content: Content },
}

/// A request that has yet to change anything, and so can be cancelled.
#[derive(Clone)]
pub(crate) struct Errand {
    pub(super) asker: Asker,
    is_cancelled: Arc<AtomicBool>,
}

#[derive(Default)]
pub(super) struct Errands {
    open: BTreeMap<Asker, Weak<AtomicBool>>,
    /// Those that have ended are cleared out when there are this many.
    crowd: usize,
}

impl Errand {
    pub(crate) fn check(&self) -> Result<()> {
        match self.is_cancelled.load(Ordering::Relaxed) {
            true => Err(failure!(Withdrawn, "the request was cancelled")),
            false => Ok(()),
        }
    }
}

impl Store {
    /// The tuple of `items` and then `content`.
    pub(crate) fn intake(&mut self, asker: &Asker, items: Vec<Noun>, content: Content) -> Intake {
        let errand = self.errand(asker);
        match content {
            Content::Noun(noun) => {
                let jam = wrap(&items, noun).jam();
                Intake {
                    errand,
                    is_filed: false,
                    held_bytes: jam.len(),
                    value: Value::Jam(Jam::of_bytes(jam)),
                }
            }
            content => Intake {
                errand,
                is_filed: false,
                held_bytes: 0,
                value: Value::File { items, content },
            },
        }
    }

    pub(super) fn errand(&mut self, asker: &Asker) -> Errand {
        let Errands { open, crowd } = &mut self.errands;
        if open.len() >= *crowd {
            open.retain(|_, errand| errand.strong_count() > 0);
            *crowd = 2 * open.len() + 1;
        }
        let is_cancelled = open.get(asker).and_then(Weak::upgrade).unwrap_or_default();
        open.insert(asker.clone(), Arc::downgrade(&is_cancelled));
        Errand { asker: asker.clone(), is_cancelled }
    }

    pub(crate) fn cancel_errand(&mut self, asker: &Asker) {
        if let Some(is_cancelled) = self.errands.open.remove(asker).and_then(|it| it.upgrade()) {
            is_cancelled.store(true, Ordering::Relaxed);
        }
    }
}
