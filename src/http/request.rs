//! What the HTTP logic needs to know of a request, whichever framework has parsed it.

use std::fmt::{Debug, Display};

pub(crate) trait Request {
    /// The framework's parsed name of a header, so that no lookup has to parse one.
    type HeaderName: Clone + Debug + Display;

    /// The first header of this name.
    fn header(&self, name: &Self::HeaderName) -> Option<&[u8]>;

    /// The query, without its `?`.
    fn query(&self) -> &str;

    /// The path in the router's form, in which `%2F` and `%25` are still encoded.
    fn routed_path(&self) -> &str;

    /// The host, perhaps with a user and a port, that the router goes by.
    fn routed_authority(&self) -> Option<&[u8]>;
}
