//! Brings a target's input to the parsers through the public API: the middleware, with no socket.

use std::{cell::RefCell, mem::ManuallyDrop};

use actix_subsession::{Builder, Session, SessionMiddleware, Sessions, test::Browser};
use actix_web::{
    App, FromRequest, Handler, Responder,
    body::{MessageBody, to_bytes},
    dev::{Payload, Service, ServiceFactory, ServiceRequest, ServiceResponse},
    http::header::HeaderMap,
    rt::{System, SystemRunner},
    test::{self, TestRequest},
    web::{self, Bytes},
};
use futures_util::future::LocalBoxFuture;

thread_local! {
    static SYSTEM: ManuallyDrop<SystemRunner> = ManuallyDrop::new(System::new());
}

pub fn block_on<T>(work: impl Future<Output = T>) -> T {
    SYSTEM.with(|system| system.block_on(work))
}

/// Sessions that outlast any run.
pub fn start(builder: Builder) -> Sessions {
    block_on(builder.child_idle(None).parent_idle(None).lifetime(None).start()).unwrap()
}

pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
}

type Call = dyn FnMut(TestRequest, Option<Payload>) -> LocalBoxFuture<'static, Answer>;

/// An app; usually one handler, on every path, behind the session middleware.
///
/// It is never dropped: at the exit, the thread-locals of actix and tokio may be gone before it.
pub struct Site(RefCell<&'static mut Call>);

impl Site {
    pub fn new<F, Args>(middleware: SessionMiddleware, handler: F) -> Self
    where
        F: Handler<Args, Output: Responder>,
        Args: FromRequest + 'static,
    {
        Self::of(App::new().wrap(middleware).default_service(web::to(handler)))
    }

    pub fn of<T, B>(app: App<T>) -> Self
    where
        T: ServiceFactory<
                ServiceRequest,
                Config = (),
                Response = ServiceResponse<B>,
                Error = actix_web::Error,
                InitError = (),
            > + 'static,
        B: MessageBody + 'static,
    {
        let service = block_on(test::init_service(app));
        let call: Box<Call> = Box::new(move |request, body| {
            let mut request = request.to_request();
            if let Some(body) = body {
                *request.payload() = body;
            }
            let responding = service.call(request);
            Box::pin(async {
                let response = responding.await.unwrap();
                let (status, headers) = (response.status().as_u16(), response.headers().clone());
                Answer {
                    status,
                    headers,
                    body: to_bytes(response.into_body().boxed()).await.unwrap(),
                }
            })
        });
        Self(RefCell::new(Box::leak(call)))
    }

    pub fn ask(&self, request: TestRequest) -> Answer {
        block_on(async { self.0.borrow_mut()(request, None).await })
    }

    pub fn post(&self, request: TestRequest, body: Payload) -> Answer {
        block_on(async { self.0.borrow_mut()(request, Some(body)).await })
    }
}

/// A site with one live session, and that session's token.
pub struct Guarded {
    site: Site,
    pub token: String,
}

impl Guarded {
    pub fn new(configure: impl FnOnce(SessionMiddleware) -> SessionMiddleware) -> Self {
        let sessions = start(Sessions::builder().sleep_after(None));
        let browser = Browser::new(&sessions);
        block_on(browser.session().create()).unwrap();
        let exists =
            async |session: Session| session.info().await.map(|info| info.is_some().to_string());
        let site = Site::new(configure(sessions.middleware()), exists);
        Self { site, token: browser.token().unwrap() }
    }

    /// Whether the request reaches the session. No input may make it fail or set a token.
    pub fn opens(&self, request: TestRequest) -> bool {
        let answer = self.site.ask(request);
        assert_eq!(answer.status, 200);
        assert!(!answer.headers.contains_key("set-cookie"));
        answer.body == "true"
    }
}

/// The rule for keys, with the default limit.
pub fn is_key(text: &str) -> bool {
    (1..=128).contains(&text.len()) && !text.chars().any(char::is_control)
}

/// Holds what a selector made of the parameter `k` against the `form_urlencoded` crate.
/// `key` is empty if there was none.
pub fn check_parameter(encoded: &[u8], status: u16, key: &[u8]) {
    match form_urlencoded::parse(encoded).find(|(name, _)| name == "k") {
        None => assert_eq!((status, key), (200, &b""[..])),
        // That crate replaces what is not UTF-8, where the selector refuses it.
        Some((_, value)) if value.contains('\u{fffd}') && status == 400 => {}
        Some((_, value)) if is_key(&value) => assert_eq!((status, key), (200, value.as_bytes())),
        Some(_) => assert_eq!(status, 400),
    }
}
