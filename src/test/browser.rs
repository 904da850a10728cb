//! A cookie jar for tests, with handles on the sessions that its cookies open.
//!
//! Invariant: the jar and the handles agree. A token that a handle gets goes into the jar, and a
//! cookie that the jar receives is what the handles present next.

use std::{
    collections::BTreeMap,
    fmt,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use actix_web::{dev::ServiceResponse, http::header, test::TestRequest};

use crate::{
    Error, Session, Sessions,
    auth::{Auth, Principal, Remember, Subject},
    config::Cookie,
    http::cookie,
    model::{HashedToken, Millis},
    session::{RequestState, TokenUpdate},
};

/// A client for tests: a cookie jar whose sessions a test can also fill directly.
///
/// The `Session` values that it gives out act like one request that never ends, so they can create,
/// renew and invalidate. Clones share the jar. The jar obeys a cookie's `Max-Age`, by the sessions'
/// clock, and ignores its other attributes.
///
/// ```
/// use actix_subsession::{Session, Sessions, test::Browser};
/// use actix_web::{App, test, web};
///
/// async fn visit(session: Session) -> actix_web::Result<String> {
///     Ok(session.update("visits", |n: Option<u32>| n.unwrap_or(0) + 1).await?.to_string())
/// }
///
/// # #[actix_web::main] async fn main() -> actix_web::Result<()> {
/// let sessions = Sessions::builder().start().await?;
/// let app = App::new().wrap(sessions.middleware()).route("/", web::get().to(visit));
/// let (app, browser) = (test::init_service(app).await, Browser::new(&sessions));
/// for _ in 0..2 {
///     let request = browser.attach(test::TestRequest::get()).to_request();
///     browser.receive(&test::call_service(&app, request).await);
/// }
/// assert_eq!(browser.session().get("visits").await?, Some(2));
///
/// browser.restart();
/// assert_eq!(browser.session().get::<u32>("visits").await?, None);
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Browser {
    parent: Session,
    jar: Arc<Mutex<Jar>>,
}

#[derive(Default)]
struct Jar {
    cookies: BTreeMap<String, StoredCookie>,
    bearer: Option<String>,
}

struct StoredCookie {
    value: String,
    /// `None` for a cookie that goes when the browser closes.
    expires: Option<Millis>,
}

impl Jar {
    fn store(&mut self, set_cookie: &str, now: Millis) {
        let mut pairs =
            set_cookie.split(';').map(|pair| pair.split_once('=').unwrap_or((pair, "")));
        let Some((name, value)) = pairs.next() else { return };
        let max_age =
            pairs.rfind(|(attribute, _)| attribute.trim().eq_ignore_ascii_case("max-age"));
        let seconds = max_age.and_then(|(_, seconds)| seconds.trim().parse::<i64>().ok());
        let expires =
            seconds.map(|seconds| now.saturating_add_signed(seconds.saturating_mul(1000)));
        self.cookies
            .insert(name.trim().into(), StoredCookie { value: value.trim().into(), expires });
    }

    fn value(&self, cookie: &Cookie) -> Option<String> {
        self.cookies.get(&cookie.name).map(|stored| stored.value.clone())
    }
}

impl Browser {
    /// A client with no session yet.
    pub fn new(sessions: &Sessions) -> Self {
        Self {
            parent: Session::new(RequestState::immediate(sessions.clone()), None),
            jar: Arc::default(),
        }
    }

    /// Returns the browser's parent session. Use [`Session::child`] for a child.
    pub fn session(&self) -> Session {
        self.parent.clone()
    }

    /// Logs `principal` in on the child `key`, or with `None` on the parent. It needs no password
    /// and no second factor.
    ///
    /// # Errors
    /// As [`Session::child`] and [`Subject::login_verified`].
    pub async fn login_verified(
        &self,
        auth: &Auth,
        key: Option<&str>,
        principal: Principal,
    ) -> Result<Subject, Error> {
        self.log_in(auth, key, principal, Remember::No).await
    }

    /// Like [`login_verified`](Self::login_verified), with remember-me. After a
    /// [`restart`](Self::restart) the principal is only remembered.
    ///
    /// # Errors
    /// As `login_verified`.
    pub async fn login_remembered(
        &self,
        auth: &Auth,
        key: Option<&str>,
        principal: Principal,
    ) -> Result<Subject, Error> {
        self.log_in(auth, key, principal, Remember::Yes).await
    }

    async fn log_in(
        &self,
        auth: &Auth,
        key: Option<&str>,
        principal: Principal,
        remember: Remember,
    ) -> Result<Subject, Error> {
        let subject =
            auth.subject(key.map_or_else(|| Ok(self.session()), |key| self.parent.child(key))?);
        subject.login_unchallenged(principal, remember).await?;
        // Now, so that a `Max-Age` counts from the login.
        self.change_jar(|_, _| ());
        Ok(subject)
    }

    /// The token in its session cookie; `None` before the first write.
    pub fn token(&self) -> Option<String> {
        self.change_jar(|jar, _| jar.value(&self.parent.sessions().owner().cookie))
    }

    /// Makes [`attach`](Self::attach) send `token` as `Authorization: Bearer` from now on.
    pub fn set_bearer(&self, token: &str) {
        self.jar().bearer = Some(token.into());
    }

    /// Adds its cookies and any bearer token to `request`.
    pub fn attach(&self, request: TestRequest) -> TestRequest {
        self.change_jar(|jar, _| {
            let cookies = jar
                .cookies
                .iter()
                .map(|(name, it)| (header::COOKIE, format!("{name}={}", it.value)));
            let bearer =
                jar.bearer.iter().map(|token| (header::AUTHORIZATION, format!("Bearer {token}")));
            cookies.chain(bearer).fold(request, TestRequest::append_header)
        })
    }

    /// Takes in the cookies that `response` sets or removes, the app's own included.
    pub fn receive<B>(&self, response: &ServiceResponse<B>) {
        let lines =
            response.headers().get_all(header::SET_COOKIE).filter_map(|line| line.to_str().ok());
        self.change_jar(|jar, now| lines.for_each(|line| jar.store(line, now)));
    }

    /// Closes and reopens the browser, which drops the cookies without a `Max-Age`.
    pub fn restart(&self) {
        self.change_jar(|jar, _| jar.cookies.retain(|_, cookie| cookie.expires.is_some()));
    }

    fn jar(&self) -> MutexGuard<'_, Jar> {
        self.jar.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Brings the jar up to date with the handles, changes it, and brings the handles up to date.
    fn change_jar<T>(&self, change: impl FnOnce(&mut Jar, Millis) -> T) -> T {
        let (sessions, request) = (self.parent.sessions(), self.parent.request_state());
        let (mut jar, now) = (self.jar(), sessions.engine().now());
        let session = &sessions.owner().cookie;
        let remember_me = cookie::remember_me(session, sessions.engine().policy().remember_for);
        let ours = [(session, request), (&remember_me, request.add_remember_me(Vec::new()))];
        let before = ours.map(|(cookie, request)| {
            match request.take_update() {
                TokenUpdate::Keep => {}
                TokenUpdate::Set(token) => {
                    jar.store(&cookie::set_cookie(cookie, Some(token.reveal())), now)
                }
                TokenUpdate::Remove => drop(jar.cookies.remove(&cookie.name)),
            }
            jar.value(cookie)
        });
        let drop_expired =
            |jar: &mut Jar| jar.cookies.retain(|_, it| it.expires.is_none_or(|at| now < at));
        drop_expired(&mut jar);
        let answer = change(&mut jar, now);
        drop_expired(&mut jar);
        for ((cookie, request), before) in ours.into_iter().zip(before) {
            let after = jar.value(cookie);
            if after != before {
                request.present(after.and_then(|token| HashedToken::parse(token.as_bytes())));
            }
        }
        answer
    }
}

impl fmt::Debug for Browser {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Browser")
            .field("cookies", &self.jar().cookies.keys())
            .finish_non_exhaustive()
    }
}
