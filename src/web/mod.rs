//! The actix-web side: middlewares, extractors and services. Their logic is in `http` and `auth`.
//!
//! Invariant: but for the helpers in `test`, no other module names a type of actix-web.

mod body;
#[cfg(any(feature = "actix-session-0_11", feature = "actix-session-0_12"))]
mod bridge;
mod config;
mod context;
mod cross_origin;
mod current_user;
mod error;
mod error_pages;
mod extract;
mod guard;
mod headers;
mod inspector;
mod intercept;
mod middleware;
mod redirect;
mod repost;
mod request;
mod select;
mod tabs;
mod transport;

#[cfg(any(feature = "actix-session-0_11", feature = "actix-session-0_12"))]
pub use bridge::Bridge;
pub use cross_origin::CrossOriginProtection;
pub use current_user::CurrentUser;
pub use error_pages::ErrorPages;
pub use inspector::{Inspector, InspectorAction};
pub use middleware::SessionMiddleware;
pub use redirect::ReturnTo;
pub use repost::Repost;
pub use select::Select;
pub use tabs::{Tab, TabScript};
