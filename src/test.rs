//! Helpers for testing an app: fill a session, log it in, attach it to a request, and advance the
//! clock.
//!
//! ```
//! use std::time::Duration;
//!
//! use actix_subsession::{Select, Session, Sessions, test::{Browser, Clock}};
//! use actix_web::{App, test, web};
//!
//! async fn greet(session: Session) -> actix_web::Result<String> {
//!     Ok(session.get("name").await?.unwrap_or_else(|| "stranger".into()))
//! }
//!
//! # #[actix_web::main] async fn main() -> actix_web::Result<()> {
//! let clock = Clock::new();
//! let sessions = Sessions::builder().clock(clock.clone()).start().await?;
//! let browser = Browser::new(&sessions);
//! let shop = browser.session().child("shop")?;
//! shop.insert("name", "customer").await?;
//!
//! // The handler alone:
//! assert_eq!(greet(shop).await?, "customer");
//!
//! // Through the middleware, once the child has expired:
//! clock.advance(Duration::from_secs(15 * 60));
//! let middleware = sessions.middleware().select(Select::fixed("shop"));
//! let app = test::init_service(App::new().wrap(middleware).route("/", web::get().to(greet))).await;
//! let request = browser.attach(test::TestRequest::get()).to_request();
//! assert_eq!(test::call_and_read_body(&app, request).await, "stranger");
//! # Ok(()) }
//! ```

mod browser;

pub use browser::Browser;

pub use crate::actor::{Clock, Footprint};
use crate::{Error, Sessions};

/// Waits until the timers have handled all that is due, so that expired sessions have ended and
/// sent their events, and idle parents have gone to sleep. Call it after [`Clock::advance`].
/// Returns counts of what the process still holds.
///
/// # Errors
/// After shutdown has begun.
#[doc(alias = "flush", alias = "run_timers", alias = "quiesce")]
pub async fn settle(sessions: &Sessions) -> Result<Footprint, Error> {
    sessions.engine().settle().await
}
