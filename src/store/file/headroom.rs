//! Keeps pages free for removals, so that a full disk cannot stop what would relieve it.
//!
//! redb copies each page that it changes, so a removal takes pages before it gives any back. Left
//! alone, redb hands out its last free page before it tries to grow the file.

use redb::{ReadableTable, Table, TableDefinition, WriteTransaction};

use super::error::FileError;

const PAGE_BYTES: usize = 4096;

/// With [`set_apart`], no leaf that a removal copies is larger than two pages.
const PAGE_PAIRS: usize = 32;

/// Never committed, and so no part of the layout.
const SCRATCH: TableDefinition<u64, &[u8]> = TableDefinition::new("scratch");

/// Makes sure that the transaction leaves room for a removal, growing the file if need be. redb has
/// no cheap count of free pages, so this takes them and gives them back before the commit. `surplus`
/// is what [`padded`] has kept beyond `file_bytes`.
pub(super) fn require(
    transaction: &WriteTransaction,
    file_bytes: u64,
    surplus: u64,
) -> Result<(), FileError> {
    // Each commit also stores redb's map of free pages, in one piece, at two bits for each page.
    let map_bytes = (file_bytes / PAGE_BYTES as u64 / 3) as usize;
    // Spares a small file, whose end redb cuts off at each commit, from growing back each time.
    if surplus >= (2 * (PAGE_PAIRS * PAGE_BYTES + 2 * map_bytes)) as u64 {
        return Ok(());
    }
    let sizes = [map_bytes; 2].into_iter().chain([PAGE_BYTES; PAGE_PAIRS]);
    let zeros = vec![0; map_bytes.max(PAGE_BYTES)];
    let mut scratch = transaction.open_table(SCRATCH)?;
    for (key, size) in (0..).zip(sizes) {
        scratch.insert(key, &zeros[..size])?;
    }
    transaction.delete_table(scratch)?;
    Ok(())
}

/// The length to keep when redb cuts the free end off the file, as it does on closing. It covers
/// what [`require`] asks for. redb takes the surplus back when it is next opened.
pub(super) fn padded(file_bytes: u64) -> u64 {
    let spare = (4 * PAGE_PAIRS * PAGE_BYTES) as u64 + file_bytes / 1024;
    file_bytes + spare.next_multiple_of(PAGE_BYTES as u64)
}

/// Gives a large value, just inserted, a leaf of its own. redb leaves it with the entries before it,
/// and removing one of those would then need room for a copy of the value.
pub(super) fn set_apart(
    table: &mut Table<'_, &'static [u8], &'static [u8]>,
    key: &[u8],
    value: &[u8],
) -> Result<(), FileError> {
    let is_large = |key: &[u8], value: &[u8]| key.len() + value.len() >= PAGE_BYTES;
    if !is_large(key, value) {
        return Ok(());
    }
    let before = (table.range(..key)?.next_back().transpose()?)
        .filter(|(key, value)| !is_large(key.value(), value.value()))
        .map(|(key, value)| (key.value().to_vec(), value.value().to_vec()));
    if let Some((key, value)) = before {
        // An insertion splits an oversized leaf, here in front of the large value.
        table.remove(&key[..])?;
        table.insert(&key[..], &value[..])?;
    }
    Ok(())
}
