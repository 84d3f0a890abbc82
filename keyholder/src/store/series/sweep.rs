//! Freeing the space of the cases that a series has deleted.

use mesa_serf_proto::host::Case;
use mesa_serf_proto::pipe::Order;

use super::{Handle, Series};
use crate::node::Node;
use crate::store::binding::Binding;
use crate::store::{BindingKey, Stored};

const CASES_A_SWEEP: usize = 256;

impl Node {
    /// Frees the space of some deleted cases. What a crash interrupts, the next change finishes.
    pub(super) fn sweep_series(&mut self, series: Handle) {
        let Some(found) = self.store.series.get_mut(&series.key).filter(|it| !it.is_sweeping)
        else {
            return;
        };
        let cases: Vec<_> = found.record.unswept().take(CASES_A_SWEEP).collect();
        if cases.is_empty() {
            return;
        }
        found.is_sweeping = true;
        let key_of = |&case: &Case| Some(series.key.with_path(self.case_path(&series, case).ok()?));
        let keys: Vec<_> = cases.iter().filter_map(key_of).collect();
        let database = self.records.database.clone();
        // A record that cannot be read goes too, at the price of any file that it names.
        let find = move |key: BindingKey| {
            let binding = database.get::<Binding>(&key).ok().flatten();
            (key, binding.and_then(|binding| binding.value))
        };
        let find_all = move || keys.into_iter().map(find).collect::<Vec<_>>();
        // Only what is durable can be looked up.
        self.when_durable(move |node| {
            node.work(find_all, move |node, found| node.remove_cases(series, &cases, found));
        });
    }

    /// Deletes the files of deleted cases when the disk is too full to record that they are.
    pub(super) fn free_cases_if_stuck(&mut self, series: Handle) {
        let found = self.store.series.get(&series.key).filter(|_| self.records.failure.is_some());
        let cases = found.into_iter().flat_map(|found| found.record.unswept());
        let key_of = |case| Some(series.key.with_path(self.case_path(&series, case).ok()?));
        let (keys, database) =
            (Vec::from_iter(cases.filter_map(key_of)), self.records.database.clone());
        let file_of =
            move |key: BindingKey| database.get::<Binding>(&key).ok()??.value?.file_name();
        if !keys.is_empty() {
            self.work(
                move || Vec::from_iter(keys.into_iter().filter_map(file_of)),
                |node, files| files.into_iter().for_each(|file| node.delete_file(file)),
            );
        }
    }

    fn remove_cases(
        &mut self,
        series: Handle,
        cases: &[Case],
        found: Vec<(BindingKey, Option<Stored>)>,
    ) {
        for (key, stored) in found {
            self.records.remove::<Binding>(&key);
            stored.into_iter().for_each(|stored| self.discard_stored(stored));
            if let Ok(outbound) = self.keys.outbound(series.audience, &key.path) {
                self.order(Order::Forget { topic: Some(outbound.topic) });
            }
        }
        let Some(Series { record, is_sweeping, .. }) = self.store.series.get_mut(&series.key)
        else {
            return;
        };
        cases.iter().for_each(|&case| record.note_swept(case));
        *is_sweeping = false;
        self.records.put(&series.key, &*record);
        self.sweep_series(series);
    }
}
