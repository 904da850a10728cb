//! Several isolated sessions under one cookie, for actix-web.
//!
//! A browser has one cookie, which opens its **parent** session. The parent holds **children**: one
//! for each site, tab or account, each with its own data, idle timeout and login. A request picks a
//! child by its **key**. One actor runs all calls on a browser's sessions in turn, so parallel
//! writes are never lost and a slow request cannot undo a logout.
//!
//! **Start with the [guide]**, which builds an app from a counter to a deploy.
//!
//! ```
//! use actix_subsession::{Select, Session, Sessions, test::Browser};
//! use actix_web::{App, test, web};
//!
//! async fn visit(session: Session) -> actix_web::Result<String> {
//!     let visits = session.update("visits", |n: Option<u32>| n.unwrap_or(0) + 1).await?;
//!     Ok(visits.to_string())
//! }
//!
//! # #[actix_web::main] async fn main() -> std::io::Result<()> {
//! let sessions = Sessions::builder().start().await?;
//! let app = App::new()
//!     .wrap(sessions.middleware().select(Select::path_segment(0)))
//!     .route("/{site}", web::get().to(visit));
//!
//! // One browser has a counter for each site.
//! let (app, browser) = (test::init_service(app).await, Browser::new(&sessions));
//! for (path, visits) in [("/shop", "1"), ("/shop", "2"), ("/admin", "1")] {
//!     let response = browser.attach(test::TestRequest::with_uri(path)).send_request(&app).await;
//!     browser.receive(&response);
//!     assert_eq!(test::read_body(response).await, visits);
//! }
//! # Ok(()) }
//! ```
//!
//! The default cookie needs HTTPS. For development over plain HTTP, use
//! [`CookieConfig::insecure_http`].
//!
//! # Where to look
//!
//! | to | see |
//! |---|---|
//! | read and write a session, or leave a flash message | [`Session`] |
//! | pick the child | [`Select`] |
//! | give each browser tab a child | [`TabScript`], [`Tab`] |
//! | set timeouts, limits and the cookie, or look up their defaults | [`Builder`], [`Config`], [`CookieConfig`] |
//! | log in, check roles and permissions, and issue API tokens | [`auth`] |
//! | refuse forged requests, and take callbacks from other sites | [`CrossOriginProtection`], [`Repost`] |
//! | show errors to people | [`ErrorPages`] |
//! | work outside a request | [`Sessions`], [`messages`] |
//! | keep sessions across restarts, or share them between machines | [`store`] |
//! | watch and revoke sessions | [`Inspector`] |
//! | test an app | [`test`](mod@test) |
//!
//! # Cargo features
//!
//! None is on by default. `cargo doc --all-features` shows the items that they add.
//!
//! | feature | adds |
//! |---|---|
//! | `file` | `store::FileStore`, which keeps sessions in one file |
//! | `redis` | `store::RedisStore` |
//! | `postgres` | `store::PostgresStore` |
//! | `conformance` | `store::conformance`, a test suite for a store of your own |
//! | `metrics` | Counters and latencies, through the `metrics` crate |
//! | `actix-session-0_11`, `actix-session-0_12` | `Bridge`, which runs handlers written for that version of actix-session |
//!
//! # The manual
//!
//! The folder `docs` of this crate's source has the rest of the manual. Begin with `recipes.md` for
//! common tasks, `troubleshooting.md` for symptoms, and `sessions.md` for a glossary. Before a
//! deploy, read `security.md` and `proxies.md`.

mod actor;
pub mod auth;
mod builder;
mod config;
mod error;
mod events;
// The first definition of a link counts, so these replace the guide's links to other files.
/// A tutorial that builds one app, from a counter to a deploy.
///
/// [logins]: crate::auth
/// [proxies]: crate#the-manual
/// [recipes]: crate#the-manual
/// [security]: crate#the-manual
/// [stores]: crate::store
/// [troubleshooting]: crate#the-manual
///
#[doc = include_str!("../docs/guide.md")]
#[cfg(doc)]
pub mod guide {}
mod http;
#[cfg(doctest)]
mod manual;
pub mod messages;
mod metrics;
mod model;
mod session;

pub mod store;
pub mod test;
mod web;

pub use actor::Stats;
pub use builder::Builder;
pub use config::{Config, CookieConfig, SameSite};
pub use error::{Error, ErrorKind};
pub use events::{Events, Missed};
pub use model::{
    Birth, EndReason, Event, EventKind, Flash, FlashLevel, Info, SessionId, Transaction, WhenFull,
};
pub use session::{Session, Sessions};

#[cfg(any(feature = "actix-session-0_11", feature = "actix-session-0_12"))]
pub use web::Bridge;
pub use web::{
    CrossOriginProtection, ErrorPages, Inspector, InspectorAction, Repost, Select,
    SessionMiddleware, Tab, TabScript,
};
