//! Freeing the space of the cases that a series has deleted.

use mesa_serf_proto::host::Case;
use mesa_serf_proto::pipe::Order;

use super::{Handle, Series};
use crate::runtime::Context;
use crate::store::binding::Binding;
use crate::store::{BindingKey, StoreCx, Stored};

const CASES_A_SWEEP: usize = 256;

impl StoreCx<'_> {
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
        let database = self.runtime.database();
        // A record that cannot be read goes too, at the price of any file that it names.
        let find = move |key: BindingKey| {
            let binding = database.get::<Binding>(&key).ok().flatten();
            (key, binding.and_then(|binding| binding.value))
        };
        let find_all = move || keys.into_iter().map(find).collect::<Vec<_>>();
        // Only what is durable can be looked up.
        self.when_durable(move |cx| {
            cx.work(find_all, move |cx, found| cx.remove_cases(series, &cases, found));
        });
    }

    /// Deletes the files of deleted cases when the disk is too full to record that they are.
    pub(super) fn free_cases_if_stuck(&mut self, series: Handle) {
        let found = self.store.series.get(&series.key).filter(|_| self.runtime.is_stuck());
        let cases = found.into_iter().flat_map(|found| found.record.unswept());
        let key_of = |case| Some(series.key.with_path(self.case_path(&series, case).ok()?));
        let (keys, database) = (Vec::from_iter(cases.filter_map(key_of)), self.runtime.database());
        let file_of =
            move |key: BindingKey| database.get::<Binding>(&key).ok()??.value?.file_name();
        if !keys.is_empty() {
            self.work(
                move || Vec::from_iter(keys.into_iter().filter_map(file_of)),
                |cx, files| files.into_iter().for_each(|file| cx.delete_file(file)),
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
            self.runtime.remove::<Binding>(&key);
            stored.into_iter().for_each(|stored| self.discard_stored(stored));
            if let Ok(outbound) = self.keys.outbound(series.audience, &key.path) {
                self.runtime.order(Order::Forget { topic: Some(outbound.topic) });
            }
        }
        let Some(Series { record, is_sweeping, .. }) = self.store.series.get_mut(&series.key)
        else {
            return;
        };
        cases.iter().for_each(|&case| record.note_swept(case));
        *is_sweeping = false;
        self.runtime.put(&series.key, &*record);
        self.sweep_series(series);
    }
}
