//! Finding a name in a short sorted list.

/// Up to here a scan beats a binary search: a session is rarely in the CPU's cache, and only the
/// scan's loads can overlap.
const MAX_SCANNED: usize = 16;

/// Finds `wanted` among `items` that are sorted by name, or else the place where it belongs.
pub(super) fn by_name<'a, T>(
    items: &'a [T],
    wanted: &str,
    name_of: impl Fn(&'a T) -> &'a [u8],
) -> Result<usize, usize> {
    let wanted = wanted.as_bytes();
    // Names tend to differ at their end, which spares most calls of `memcmp`.
    let is_wanted = |name: &[u8]| name.last() == wanted.last() && name == wanted;
    if items.len() <= MAX_SCANNED
        && let Some(index) = items.iter().position(|item| is_wanted(name_of(item)))
    {
        return Ok(index);
    }
    items.binary_search_by(|item| name_of(item).cmp(wanted))
}
