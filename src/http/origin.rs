//! Tells whose page made a request, from the headers that only a browser can set.
//!
//! Invariant: a header that is present and not understood counts as another origin.

/// What a request says of where it came from and where it went.
pub(crate) struct Provenance<'a> {
    /// `Sec-Fetch-Site`, which browsers send to HTTPS and to localhost.
    pub(crate) fetch_site: Option<&'a [u8]>,
    /// `Origin`, which browsers send with each unsafe request and WebSocket handshake.
    pub(crate) origin: Option<&'a [u8]>,
    /// The host, with any port, that the client asked for.
    pub(crate) host: &'a str,
    /// Whether the client is known to have used HTTPS. A proxy may hide that.
    pub(crate) is_https: bool,
}

impl Provenance<'_> {
    /// Passes a request from one of the app's own pages, or from no page at all. The error says why
    /// it is neither.
    pub(crate) fn check(&self) -> Result<(), &'static str> {
        match (self.fetch_site, self.origin) {
            // `none` is the user's own doing, such as a bookmark.
            (Some(b"same-origin" | b"none"), _) | (None, None) => Ok(()),
            (Some(_), _) => Err("the browser says that it came from another origin"),
            (None, Some(origin)) if self.is_own(origin) => Ok(()),
            (None, Some(b"null")) => Err("its `Origin` is `null`; if it is from one of the app's \
                pages, serve HTTPS or use `Referrer-Policy: same-origin` in place of `no-referrer`"),
            (None, Some(_)) => Err("its `Origin` is not the host that it was sent to; behind a \
                proxy, pass on the client's `Host` with its port, or set `X-Forwarded-Host` \
                (nginx: `proxy_set_header Host $http_host;`)"),
        }
    }

    fn is_own(&self, origin: &[u8]) -> bool {
        let origin = str::from_utf8(origin).ok().and_then(normalize);
        origin.is_some_and(|origin| {
            let scheme =
                if self.is_https || origin.starts_with("https:") { "https" } else { "http" };
            origin == of(scheme, self.host)
        })
    }
}

/// The origin as browsers write it: in lower case, and without the scheme's default port.
pub(crate) fn of(scheme: &str, host: &str) -> String {
    let default_port = if scheme.eq_ignore_ascii_case("https") { ":443" } else { ":80" };
    format!("{scheme}://{}", host.strip_suffix(default_port).unwrap_or(host)).to_ascii_lowercase()
}

/// The start of an absolute URL, up to its path.
pub(crate) fn of_url(url: &[u8]) -> &[u8] {
    &url[..memchr::memchr_iter(b'/', url).nth(2).unwrap_or(url.len())]
}

/// `scheme://host[:port]` as browsers write it; `None` for any other text.
pub(crate) fn normalize(text: &str) -> Option<String> {
    let (scheme, host) = text.split_once("://")?;
    let is_made_of = |part: &str, others: &[u8]| {
        !part.is_empty()
            && part.bytes().all(|it| it.is_ascii_alphanumeric() || others.contains(&it))
    };
    (is_made_of(scheme, b"+-.") && is_made_of(host, b"-._:[]")).then(|| of(scheme, host))
}

/// Whether these `Upgrade` lines make a `GET` a WebSocket handshake. actix-web takes any line that
/// contains the word for one.
pub(crate) fn asks_for_websocket<'a>(mut lines: impl Iterator<Item = &'a [u8]>) -> bool {
    const WORD: &[u8] = b"websocket";
    lines.any(|line| line.windows(WORD.len()).any(|it| it.eq_ignore_ascii_case(WORD)))
}
