//! The actix-web side: middleware, extractors, selectors and the token's way to the client.

mod caching;
mod error;
mod exchange;
mod form;
mod inspector;
mod middleware;
mod select;
mod tabs;
mod transport;

pub(crate) use exchange::Exchange;
pub(crate) use form::parameter;
pub use inspector::{Inspector, InspectorAction};
pub use middleware::SessionMiddleware;
pub use select::Select;
pub use tabs::{Tab, TabScript};
pub(crate) use transport::REMEMBER_SUFFIX;
