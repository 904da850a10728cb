//! Errors as pages and redirects for people.

use actix_subsession::{
    CrossOriginProtection, Error, ErrorPages, Select, Session,
    auth::{Credentials, Remember, Require, Subject},
};
use actix_web::{
    App, HttpResponse, ResponseError, Result,
    body::BoxBody,
    dev::{ServiceRequest, ServiceResponse},
    middleware::{Condition, Next, from_fn},
    test::TestRequest,
    web,
};

use super::{HTML, auth, request, start};
use crate::support::{Response, World};

async fn private(subject: Subject) -> Result<&'static str> {
    subject.session().insert("seen", true).await?;
    subject.require_authenticated().await?;
    Ok("private")
}

async fn login(subject: Subject) -> Result<&'static str> {
    subject.login(Credentials::new("customer", "wrong"), Remember::No).await?;
    Ok("in")
}

/// Fails with an `Err`, where a handler's error is a response.
async fn own_guard(mut request: ServiceRequest, next: Next<BoxBody>) -> Result<ServiceResponse> {
    request.extract::<Subject>().await?.require_authenticated().await?;
    next.call(request).await
}

async fn app(
    world: &World,
    pages: ErrorPages,
    is_inside: bool,
) -> impl AsyncFn(TestRequest) -> Response {
    let unauthorized = |name: &'static str, value: &'static str| {
        web::to(move || async move {
            HttpResponse::Unauthorized().insert_header((name, value)).finish()
        })
    };
    let quoting =
        async |_: Session| "<b>".parse::<actix_subsession::auth::PathPattern>().map(|_| "");
    let admin = web::scope("/admin")
        .app_data(auth(world).login_page("/{key}/login").build().unwrap())
        .wrap(world.sessions.middleware().select(Select::fixed("admin")))
        .route("", web::to(private));
    let app = App::new()
        .app_data(auth(world).login_page("/login").build().unwrap())
        .wrap(Condition::new(is_inside, pages.clone()))
        .wrap(world.sessions.middleware().select(Select::query("key")))
        .wrap(CrossOriginProtection::new())
        .wrap(Condition::new(!is_inside, pages))
        .service(admin)
        .route("/private", web::to(private))
        .route("/ruled", web::to(private).wrap(Require::anonymous().login_page("/door")))
        .route("/wrapped", web::to(async || "in").wrap(from_fn(own_guard)))
        .route("/login", web::to(login))
        .route("/quoting", web::to(quoting))
        .route("/bare", unauthorized("x-any", "1"))
        .route("/basic", unauthorized("www-authenticate", "Basic"))
        .route("/form", unauthorized("content-type", "text/html"));
    start(app).await
}

#[actix_web::test]
async fn a_handlers_401_leads_to_the_login_page() {
    let world = World::new().await;
    for is_inside in [true, false] {
        let ask = app(&world, ErrorPages::new(), is_inside).await;
        for (method, path, login) in [
            ("GET", "/private?key=a", "/login?key=a&next=%2Fprivate%3Fkey%3Da"),
            ("POST", "/private", "/login"),
            ("GET", "/admin", "/admin/login?next=%2Fadmin"),
            ("GET", "/ruled", "/door?next=%2Fruled"),
            ("GET", "/wrapped?key=a", "/login?key=a&next=%2Fwrapped%3Fkey%3Da"),
            ("GET", "/bare", "/login?next=%2Fbare"),
        ] {
            let answer = ask(request(method, path, &[HTML])).await.expect(303);
            assert_eq!(answer.header("location"), Some(login), "{path}");
            assert_eq!((answer.header("www-authenticate"), answer.body.as_str()), (None, ""));
        }
        let answer = ask(request("GET", "/private", &[HTML])).await;
        assert!(answer.header("set-cookie").is_some(), "{answer:?}");
        assert_eq!(answer.header("cache-control"), Some("private, no-store"));
        for own in ["/basic", "/form"] {
            ask(request("GET", own, &[HTML])).await.expect(401);
        }
    }
}

#[actix_web::test]
async fn people_get_an_escaped_page_and_programs_keep_the_json() {
    let world = World::new().await;
    let ask = app(&world, ErrorPages::new(), false).await;
    let forged = ("sec-fetch-site", "cross-site");
    for (path, headers, status, text) in [
        ("/login", &[HTML][..], 401, "<h1>Unauthorized</h1>"),
        ("/login", &[HTML, forged], 403, "another origin.</p>"),
        ("/private?key=", &[HTML], 400, "<p>The session key in"),
        ("/quoting", &[HTML], 400, "&#34;&#60;b&#62;&#34;"),
    ] {
        let page = ask(request("POST", path, headers)).await.expect(status);
        assert!(page.header_values("content-type").eq(["text/html; charset=utf-8"]));
        assert!(page.body.contains(text), "{}", page.body);
        assert_eq!(page.header("cache-control"), Some("no-store"));
        assert_eq!(page.header("www-authenticate").is_some(), status == 401);

        let json = ask(request("POST", path, &headers[1..])).await.expect(status).json();
        assert!(json["message"].is_string());
    }
    assert_eq!(ask(request("GET", "/private", &[])).await.json()["error"], "unauthenticated");
    assert_eq!(ask(request("GET", "/missing", &[HTML])).await.expect(404).body, "");
}

#[actix_web::test]
async fn a_hook_renders_the_page() {
    let world = World::new().await;
    let pages = ErrorPages::new().render(|error: &Error, request| {
        let page = format!("{:?} at {}", error.kind(), request.uri.path());
        HttpResponse::build(error.status_code()).content_type("text/plain").body(page)
    });
    let ask = app(&world, pages, false).await;
    for path in ["/private", "/wrapped"] {
        let page = ask(request("GET", &format!("{path}?key="), &[HTML])).await.expect(400);
        assert_eq!(page.body, format!("InvalidInput at {path}"));
        assert!(page.header_values("content-type").eq(["text/plain"]));
    }
}
