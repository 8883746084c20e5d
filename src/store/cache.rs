//! An LRU that is bounded in bytes, and loads a missing value once however many threads want it.

use std::hash::Hash;
use std::sync::Arc;

use lru::LruCache;
use rustc_hash::FxBuildHasher;

use crate::error::Result;
use crate::host::Mutex;

/// What an entry costs beside its value.
const OVERHEAD: usize = 256;

/// Locked by the thread that loads it; the cache's own lock is never held meanwhile.
type Slot<V> = Arc<Mutex<Option<Arc<V>>>>;

pub struct Cache<K, V> {
    capacity: usize,
    weigh: fn(&V) -> usize,
    state: Mutex<State<K, V>>,
}

struct State<K, V> {
    slots: LruCache<K, (Slot<V>, usize), FxBuildHasher>,
    weight: usize,
}

impl<K: Copy + Eq + Hash, V> Cache<K, V> {
    pub fn new(capacity: usize, weigh: fn(&V) -> usize) -> Self {
        let slots = LruCache::unbounded_with_hasher(FxBuildHasher);
        Self { capacity, weigh, state: Mutex::new(State { slots, weight: 0 }) }
    }

    /// Whether the value is there or on its way.
    pub fn contains(&self, key: K) -> bool {
        self.state.lock().slots.contains(&key)
    }

    fn slot(&self, key: K) -> Slot<V> {
        Arc::clone(&self.state.lock().slots.get_or_insert(key, Default::default).0)
    }

    pub fn get_or_load(&self, key: K, load: impl FnOnce() -> Result<V>) -> Result<Arc<V>> {
        let slot = self.slot(key);
        let mut value = slot.lock();
        if let Some(value) = &*value {
            return Ok(Arc::clone(value));
        }
        let loaded = Arc::new(load().inspect_err(|_| self.remove(key))?);
        *value = Some(Arc::clone(&loaded));
        self.count(key, &slot, &loaded);
        Ok(loaded)
    }

    /// Lets `load` give values for those keys that nobody has asked for yet. Whoever asks meanwhile waits for it.
    pub fn load_all(&self, keys: &[K], load: impl FnOnce(&mut dyn FnMut(K, V))) {
        let slots = Vec::from_iter(keys.iter().map(|key| (*key, self.slot(*key))));
        let mut empty =
            Vec::from_iter(slots.iter().filter_map(|(key, slot)| {
                Some((*key, slot, slot.try_lock().filter(|value| value.is_none())?))
            }));
        load(&mut |key, loaded| {
            if let Some(place) = empty.iter().position(|it| it.0 == key) {
                let (_, slot, mut value) = empty.swap_remove(place);
                self.count(key, slot, value.insert(Arc::new(loaded)));
            }
        });
        empty.iter().for_each(|(key, ..)| self.remove(*key));
    }

    /// For a slot that has just got its value.
    fn count(&self, key: K, slot: &Slot<V>, value: &V) {
        let state = &mut *self.state.lock();
        if let Some((_, weight)) = state.slots.peek_mut(&key).filter(|(kept, _)| Arc::ptr_eq(kept, slot)) {
            *weight = (self.weigh)(value) + OVERHEAD;
            state.weight += *weight;
        }
        while state.weight > self.capacity
            && let Some((_, (_, weight))) = state.slots.pop_lru()
        {
            state.weight -= weight;
        }
    }

    /// A load that is under way will not be kept either.
    pub fn remove(&self, key: K) {
        let mut state = self.state.lock();
        if let Some((_, weight)) = state.slots.pop(&key) {
            state.weight -= weight;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::Error;

    #[test]
    fn the_least_recently_used_value_goes_first() {
        let cache = Cache::new(2 * (1000 + OVERHEAD), Vec::len);
        for key in [1, 2, 1, 3] {
            cache.get_or_load(key, || Ok(vec![0u8; 1000])).unwrap();
        }
        assert_eq!([1, 2, 3].map(|key| cache.contains(key)), [true, false, true]);
    }

    #[test]
    fn a_value_is_loaded_once_and_a_failure_is_not_kept() {
        let cache = Cache::new(1 << 20, Vec::len);
        assert!(cache.get_or_load(1, || Err(Error::Posix(libc::EIO))).is_err());
        assert_eq!(*cache.get_or_load(1, || Ok(vec![1u8])).unwrap(), [1]);
        assert_eq!(*cache.get_or_load(1, || Ok(vec![2u8])).unwrap(), [1]);
    }
}
