//! The attributes of one session, packed into one buffer.

use std::{ops::Range, sync::Arc};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{search, transaction::Changes};

/// Up to this size, copying the attributes costs less than a patch.
const COPY_UP_TO: usize = 1024;

/// Names and their JSON texts in one buffer, which costs far less memory than two allocations for
/// each attribute. A replaced value is left as a hole until holes are a quarter of the buffer, so a
/// write costs what it touches.
#[derive(Debug, Clone, Default)]
pub(crate) struct Attributes {
    text: String,
    /// Sorted by name.
    slots: Vec<Slot>,
    holes: u32,
    /// If it is set, the buffer is empty and the patch has the content.
    patch: Option<Box<Patch>>,
}

/// Changes on top of attributes that must stay as they are until a store has accepted the changes.
#[derive(Debug, Clone)]
struct Patch {
    base: Arc<Attributes>,
    changes: Changes,
    bytes: usize,
}

impl Patch {
    fn get(&self, name: &str) -> Option<&str> {
        self.changes.get(name).map_or_else(|| self.base.get(name), Option::as_deref)
    }

    fn put(&mut self, name: &str, value: Option<&str>) {
        let cost = |value: Option<&str>| value.map_or(0, |value| Attributes::cost(name, value));
        self.bytes = self.bytes + cost(value) - cost(self.get(name));
        self.changes.insert(name.into(), value.map(str::to_owned));
    }

    fn pairs(&self) -> Vec<(&str, &str)> {
        let kept = self.base.iter().filter(|(name, _)| !self.changes.contains_key(*name));
        let set =
            self.changes.iter().filter_map(|(name, value)| Some((&**name, value.as_deref()?)));
        let mut pairs: Vec<_> = kept.chain(set).collect();
        pairs.sort_by_key(|(name, _)| *name);
        pairs
    }
}

#[derive(Debug, Clone, Copy)]
struct Slot {
    start: u32,
    value: u32,
    end: u32,
}

impl Slot {
    fn name(self) -> Range<usize> {
        self.start as usize..self.value as usize
    }

    fn value(self) -> Range<usize> {
        self.value as usize..self.end as usize
    }
}

impl Attributes {
    /// Most parents hold none, and can share them. One set for each thread keeps its count uncontended.
    pub(crate) fn none() -> Arc<Self> {
        thread_local!(static NONE: Arc<Attributes> = Arc::default());
        NONE.try_with(Arc::clone).unwrap_or_default()
    }

    /// What one attribute counts towards the limits.
    pub(crate) fn cost(name: &str, value: &str) -> usize {
        name.len() + value.len() + size_of::<Slot>()
    }

    /// Like `Arc::make_mut`, but large attributes that are shared get a patch instead of a copy.
    /// Each use must be followed by [`apply_patch`](Self::apply_patch).
    pub(super) fn make_patchable(this: &mut Arc<Self>) -> &mut Self {
        let bytes = this.bytes();
        if bytes > COPY_UP_TO && this.patch.is_none() && Arc::strong_count(this) > 1 {
            let patch = Patch { base: this.clone(), changes: Changes::new(), bytes };
            *this = Arc::new(Self { patch: Some(Box::new(patch)), ..Self::default() });
        }
        Arc::make_mut(this)
    }

    /// Makes a patch part of its base, in place if nobody else has the base any more.
    pub(super) fn apply_patch(this: &mut Arc<Self>) {
        if this.patch.is_some()
            && let Some(patch) = Arc::make_mut(this).patch.take()
        {
            *this = patch.base;
            let base = Arc::make_mut(this);
            patch.changes.iter().for_each(|(name, value)| base.put(name, value.as_deref()));
        }
    }

    /// What was written since `old`, if that is known without comparing every attribute.
    pub(crate) fn changes_since(&self, old: &Arc<Self>) -> Option<&Changes> {
        self.patch
            .as_ref()
            .filter(|patch| Arc::ptr_eq(&patch.base, old))
            .map(|patch| &patch.changes)
    }

    pub(crate) fn bytes(&self) -> usize {
        if let Some(patch) = &self.patch {
            return patch.bytes;
        }
        self.text.len() - self.holes as usize + self.slots.len() * size_of::<Slot>()
    }

    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        if let Some(patch) = &self.patch {
            return patch.get(name);
        }
        self.find(name).ok().map(|index| &self.text[self.slots[index].value()])
    }

    /// In the order of the names.
    pub(crate) fn iter(&self) -> impl ExactSizeIterator<Item = (&str, &str)> {
        let patched = self.patch.as_deref().map(Patch::pairs).unwrap_or_default();
        (0..self.slots.len() + patched.len()).map(move |index| match self.slots.get(index) {
            Some(slot) => (&self.text[slot.name()], &self.text[slot.value()]),
            None => patched[index],
        })
    }

    /// Sets the attribute, or with `None` removes it.
    pub(crate) fn put(&mut self, name: &str, value: Option<&str>) {
        if let Some(patch) = &mut self.patch {
            return patch.put(name, value);
        }
        match (self.find(name), value) {
            (Ok(index), Some(value)) if self.slots[index].value().len() == value.len() => {
                self.text.replace_range(self.slots[index].value(), value);
            }
            (Ok(index), Some(value)) => {
                self.release(self.slots[index]);
                self.slots[index] = self.append(name, value);
            }
            (Ok(index), None) => {
                let slot = self.slots.remove(index);
                self.release(slot);
            }
            (Err(index), Some(value)) => {
                let slot = self.append(name, value);
                if self.slots.len() == self.slots.capacity() {
                    self.slots.reserve_exact(1 + self.slots.len() / 8);
                }
                self.slots.insert(index, slot);
            }
            (Err(_), None) => {}
        }
        if self.holes as usize > self.text.len() / 4 || self.text.len() < self.text.capacity() / 4 {
            *self = Self::from_sorted(&self.iter().collect::<Vec<_>>());
        }
    }

    fn from_sorted(pairs: &[(&str, &str)]) -> Self {
        let bytes = pairs.iter().map(|(name, value)| name.len() + value.len()).sum();
        let mut built = Self { text: String::with_capacity(bytes), ..Self::default() };
        built.slots = pairs.iter().map(|(name, value)| built.append(name, value)).collect();
        built
    }

    fn find(&self, name: &str) -> Result<usize, usize> {
        let text = self.text.as_bytes();
        search::by_name(&self.slots, name, |slot| &text[slot.name()])
    }

    fn release(&mut self, slot: Slot) {
        if slot.end as usize == self.text.len() {
            self.text.truncate(slot.start as usize);
        } else {
            self.holes += slot.end - slot.start;
        }
    }

    // The offsets fit: `max_parent_bytes` is at most 1 GiB.
    fn append(&mut self, name: &str, value: &str) -> Slot {
        let (start, added) = (self.text.len(), name.len() + value.len());
        if self.text.capacity() - start < added {
            // Doubling would waste a third of a typical session's memory.
            self.text.reserve_exact(added.max(start / 8));
        }
        self.text.push_str(name);
        self.text.push_str(value);
        Slot {
            start: start as u32,
            value: (start + name.len()) as u32,
            end: (start + added) as u32,
        }
    }
}

impl Serialize for Attributes {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.iter())
    }
}

impl<'de> Deserialize<'de> for Attributes {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Vec::deserialize(deserializer).map(|pairs| Self::from_sorted(&pairs))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn behaves_as_a_sorted_map_and_stays_compact() {
        let (mut attributes, mut reference) = (Attributes::default(), BTreeMap::new());
        for step in 0..5000_usize {
            let name = "é".repeat(step * 7 % 13);
            let value = (step % 5 != 0).then(|| "ü1".repeat(1 + step * 11 % 17));
            attributes.put(&name, value.as_deref());
            match value {
                Some(value) => reference.insert(name, value),
                None => reference.remove(&name),
            };
            let expected = || reference.iter().map(|(name, value)| (name.as_str(), value.as_str()));
            assert!(attributes.iter().eq(expected()));
            let bytes: usize = expected().map(|(name, value)| Attributes::cost(name, value)).sum();
            assert_eq!(attributes.bytes(), bytes);
            assert!(attributes.text.len() <= 2 * bytes);
        }
    }

    #[test]
    fn a_patch_reads_like_a_copy_and_is_applied_without_one() {
        let mut stored = Arc::<Attributes>::default();
        for name in 0..100 {
            Arc::make_mut(&mut stored).put(&format!("{name:02}"), Some("1234"));
        }
        let (mut patched, mut copy) = (stored.clone(), Attributes::clone(&stored));
        for (name, value) in [("07", Some("4321")), ("50", None), ("none", None), ("07", Some("1"))]
        {
            Attributes::make_patchable(&mut patched).put(name, value);
            copy.put(name, value);
            assert!(patched.iter().eq(copy.iter()));
            assert_eq!((patched.get(name), patched.bytes()), (value, copy.bytes()));
        }
        assert_eq!(patched.changes_since(&stored).unwrap().len(), 3);
        assert_eq!(stored.get("07"), Some("1234"));

        let slots = stored.slots.as_ptr();
        drop(stored);
        Attributes::apply_patch(&mut patched);
        assert!(patched.iter().eq(copy.iter()));
        assert_eq!(patched.slots.as_ptr(), slots);
    }
}
