//! For testing an app: seed a session, log it in, attach it to a request, advance the clock.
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

use actix_web::{http::header, test::TestRequest};

pub use crate::actor::{Clock, Footprint};
use crate::{
    Error, Session, Sessions,
    auth::{Auth, Principal, Remember, Subject},
    http::cookie::REMEMBER_SUFFIX,
    session::{RequestState, TokenUpdate},
};

/// A client whose sessions a test fills directly.
///
/// It acts like one request that never ends, so its handles can create, renew and invalidate.
#[derive(Debug, Clone)]
pub struct Browser(Session);

impl Browser {
    /// A client with no session yet.
    pub fn new(sessions: &Sessions) -> Self {
        Self(Session::new(RequestState::immediate(sessions.clone()), None))
    }

    /// A handle on its parent. Use [`Session::child`] for a child.
    pub fn session(&self) -> Session {
        self.0.clone()
    }

    /// Logs `principal` in on the child `key`, or with `None` on the parent, and asks no realm.
    ///
    /// # Errors
    /// As [`Session::child`] and [`Subject::login_verified`].
    pub async fn login_verified(
        &self,
        auth: &Auth,
        key: Option<&str>,
        principal: Principal,
    ) -> Result<Subject, Error> {
        let subject =
            auth.subject(key.map_or_else(|| Ok(self.session()), |key| self.0.child(key))?);
        subject.login_verified(principal, Remember::No).await?;
        Ok(subject)
    }

    /// The token that its own handles last got; `None` before the first write.
    pub fn token(&self) -> Option<String> {
        token_of(self.0.request_state())
    }

    /// Adds its cookies, if it has any, to `request`.
    pub fn attach(&self, request: TestRequest) -> TestRequest {
        let request_state = self.0.request_state();
        let name = &request_state.sessions.owner().cookie.name;
        let remembered = request_state.remember_me().and_then(|remember_me| token_of(remember_me));
        let cookies = [
            self.token().map(|token| format!("{name}={token}")),
            remembered.map(|token| format!("{name}{REMEMBER_SUFFIX}={token}")),
        ];
        let cookies = cookies.into_iter().flatten();
        cookies.fold(request, |request, cookie| request.append_header((header::COOKIE, cookie)))
    }
}

fn token_of(request_state: &RequestState) -> Option<String> {
    match request_state.outgoing() {
        TokenUpdate::Set(token) => Some(token.reveal()),
        TokenUpdate::Keep | TokenUpdate::Remove => None,
    }
}

/// Waits until the timers have handled all that is due: expired sessions have ended and sent their
/// events, and idle parents sleep. Returns what is then still held.
///
/// # Errors
/// After shutdown has begun.
pub async fn settle(sessions: &Sessions) -> Result<Footprint, Error> {
    sessions.engine().settle().await
}
