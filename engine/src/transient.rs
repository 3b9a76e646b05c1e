//! Locks and budgets by key, each of which lasts only while somebody holds it.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

pub(crate) struct Transient<K, V>(Mutex<HashMap<K, Weak<V>>>);

impl<K, V> Default for Transient<K, V> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Eq + Hash, V> Transient<K, V> {
    pub(crate) fn get(&self, key: K, make: impl FnOnce() -> V) -> Arc<V> {
        let mut values = self.0.lock();
        values.get(&key).and_then(Weak::upgrade).unwrap_or_else(|| {
            let value = Arc::new(make());
            if values.len() == values.capacity() {
                values.retain(|_, value| value.strong_count() > 0);
            }
            values.insert(key, Arc::downgrade(&value));
            value
        })
    }
}
