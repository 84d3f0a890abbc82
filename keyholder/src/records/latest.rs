//! The latest few records of one kind, in memory and in the pier.

use std::collections::BTreeMap;
use std::io;
use std::ops::RangeBounds;

use serde::{Deserialize, Serialize};
use smart_default::SmartDefault;

use super::{Database, Kind, Record, Records};

/// Past `LIMIT` records, the one that was put longest ago is forgotten.
#[derive(SmartDefault)]
pub(crate) struct Latest<R: Record, const LIMIT: usize> {
    table: BTreeMap<R::Key, Numbered<R>>,
    by_order: BTreeMap<u64, R::Key>,
}

#[derive(Serialize, Deserialize)]
struct Numbered<R> {
    order: u64,
    record: R,
}

impl<R: Record> Record for Numbered<R> {
    const KIND: Kind = R::KIND;
    type Key = R::Key;
}

impl<R: Record<Key: Ord + Clone>, const LIMIT: usize> Latest<R, LIMIT> {
    pub(crate) fn load(database: &Database) -> io::Result<Self> {
        let table = database.all::<Numbered<R>>()?;
        Ok(Self {
            by_order: table.iter().map(|(key, it)| (it.order, key.clone())).collect(),
            table,
        })
    }

    pub(crate) fn get(&self, key: &R::Key) -> Option<&R> {
        self.table.get(key).map(|it| &it.record)
    }

    pub(crate) fn put(&mut self, records: &mut Records, key: R::Key, record: R) {
        let order = self.by_order.last_key_value().map_or(0, |(order, _)| order + 1);
        self.forget(records, &key..=&key);
        let numbered = Numbered { order, record };
        records.put(&key, &numbered);
        self.table.insert(key.clone(), numbered);
        self.by_order.insert(order, key);
        if let Some(oldest) =
            self.by_order.values().next().filter(|_| self.table.len() > LIMIT).cloned()
        {
            self.forget(records, &oldest..=&oldest);
        }
    }

    pub(crate) fn forget(&mut self, records: &mut Records, keys: impl RangeBounds<R::Key>) {
        for (key, forgotten) in self.table.extract_if(keys, |_, _| true) {
            self.by_order.remove(&forgotten.order);
            records.remove::<R>(&key);
        }
    }
}
