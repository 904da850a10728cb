//! A parent as the fields of a record. `docs/record-format.md` is the specification.

mod field;
mod head;
mod login;
mod read;
#[cfg(test)]
mod tests;
mod write;

pub(crate) use read::{Unreadable, keep_unsaved_access_times, read_changes, read_whole};
pub(crate) use write::{AccessTimes, Diff, has_unsaved_access_times};
