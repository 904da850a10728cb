//! Tells whether one of the app's own pages made a request.

/// Browsers send `Sec-Fetch-Site` to secure origins, and `Origin` with every `POST`.
pub(crate) fn is_own(fetch_site: Option<&[u8]>, origin: Option<&[u8]>, own_host: &str) -> bool {
    match (fetch_site, origin) {
        (Some(site), _) => site == b"same-origin",
        (None, Some(origin)) => {
            let parts = str::from_utf8(origin).ok().and_then(|origin| origin.split_once("://"));
            parts.is_some_and(|(_, host)| host.eq_ignore_ascii_case(own_host))
        }
        (None, None) => true,
    }
}
