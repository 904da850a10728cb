//! The `Bearer` scheme of RFC 6750.

/// The challenge for a request that had no bearer token, and for one whose token opened nothing.
pub(crate) const CHALLENGE: &str = r#"Bearer realm="login""#;
pub(crate) const INVALID_TOKEN: &str = r#"Bearer realm="login", error="invalid_token""#;

/// What follows the scheme's name in an `Authorization` header. The name's case does not matter.
pub(crate) fn credentials(value: &[u8]) -> Option<&[u8]> {
    let (scheme, rest) = value.trim_ascii().split_at_checked("Bearer ".len())?;
    scheme.eq_ignore_ascii_case(b"Bearer ").then(|| rest.trim_ascii_start())
}
