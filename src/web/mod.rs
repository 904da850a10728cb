//! The actix-web side: middleware, extractors, selectors and the token's way to the client.

#[cfg(any(feature = "actix-session-0_11", feature = "actix-session-0_12"))]
mod bridge;
mod caching;
mod context;
mod error;
mod extract;
mod form;
mod guard;
mod inspector;
mod middleware;
mod origin;
mod redirect;
mod select;
mod tabs;
mod transport;

#[cfg(any(feature = "actix-session-0_11", feature = "actix-session-0_12"))]
pub use bridge::Bridge;
pub use inspector::{Inspector, InspectorAction};
pub use middleware::SessionMiddleware;
pub use redirect::ReturnTo;
pub use select::Select;
pub use tabs::{Tab, TabScript};
pub(crate) use transport::REMEMBER_SUFFIX;
