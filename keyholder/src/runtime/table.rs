//! A map whose index asserts that an entry is there.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut, Index, IndexMut};

use smart_default::SmartDefault;

/// Index it where the entry must exist. Use `get` where it may have gone meanwhile.
#[derive(SmartDefault)]
pub(crate) struct Table<K, V>(BTreeMap<K, V>);

impl<K: Copy, V> Table<K, V> {
    pub(crate) fn keys_where(&self, is_wanted: impl Fn(&V) -> bool) -> Vec<K> {
        self.iter().filter(|(_, value)| is_wanted(value)).map(|(&key, _)| key).collect()
    }
}

impl<K, V> Deref for Table<K, V> {
    type Target = BTreeMap<K, V>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<K, V> DerefMut for Table<K, V> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}

impl<K: Ord, V> Index<K> for Table<K, V> {
    type Output = V;

    fn index(&self, key: K) -> &V {
        &self.0[&key]
    }
}

impl<K: Ord, V> IndexMut<K> for Table<K, V> {
    #[track_caller]
    fn index_mut(&mut self, key: K) -> &mut V {
        self.0.get_mut(&key).expect("the entry must exist")
    }
}
