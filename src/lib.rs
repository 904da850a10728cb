//! Several isolated sessions under one cookie, for actix-web.
//!
//! A browser's **parent** session holds **children**, each with its own attributes, idle clock and
//! login, picked by a **key**: one per site, per tab or per account. The parent is an actor, so
//! parallel writes are never lost and a slow request cannot undo a logout.
//!
//! ```no_run
//! use actix_subsession::{Select, Session, Sessions};
//! use actix_web::{App, HttpServer, web};
//!
//! async fn visit(session: Session) -> actix_web::Result<String> {
//!     let visits = session.update("visits", |n: Option<u32>| n.unwrap_or(0) + 1).await?;
//!     Ok(visits.to_string())
//! }
//!
//! #[actix_web::main]
//! async fn main() -> std::io::Result<()> {
//!     let sessions = Sessions::builder().start().await?;
//!     let middleware = sessions.middleware().select(Select::query("uiid"));
//!     HttpServer::new(move || App::new().wrap(middleware.clone()).route("/", web::get().to(visit)))
//!         .bind(("127.0.0.1", 8080))?
//!         .run()
//!         .await?;
//!     sessions.shutdown().await?;
//!     Ok(())
//! }
//! ```
//!
//! | to | see |
//! |---|---|
//! | read and write a session | [`Session`] |
//! | pick the child | [`Select`] |
//! | give each browser tab a child | [`TabScript`], [`Tab`] |
//! | set timeouts, limits and the cookie | [`Builder`], [`Config`] |
//! | log in, and check roles and permissions | [`auth`] |
//! | refuse forged requests, and take callbacks from other sites | [`CrossOriginProtection`], [`Repost`] |
//! | show errors to people | [`ErrorPages`] |
//! | work outside a request | [`Sessions`], [`messages`] |
//! | survive restarts and span machines | [`store`] |
//! | watch and revoke sessions | [`Inspector`] |
//! | test an app | [`test`](mod@test) |

mod actor;
pub mod auth;
mod builder;
mod config;
mod error;
mod events;
mod http;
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

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
