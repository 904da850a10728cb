//! The page that brings a callback from another site to its session.

use actix_subsession::{CrossOriginProtection, Repost, Session};
use actix_web::{App, Result, test::TestRequest, web};

use super::{request, start};
use crate::support::{Response, World};

const FORM: (&str, &str) = ("content-type", "application/x-www-form-urlencoded");
const CROSS_SITE: (&str, &str) = ("sec-fetch-site", "cross-site");

async fn app(world: &World) -> impl AsyncFn(TestRequest) -> Response {
    async fn callback(session: Session, body: String) -> Result<String> {
        Ok(format!("{:?} {body}", session.get::<String>("state").await?))
    }
    let app = App::new()
        .wrap(world.sessions.middleware())
        .wrap(CrossOriginProtection::new().exempt("/callback"))
        .service(web::resource("/callback").wrap(Repost::new()).to(callback));
    start(app).await
}

fn foreign(path: &str, body: &str) -> TestRequest {
    request("POST", path, &[FORM, CROSS_SITE]).set_payload(body.to_owned())
}

#[actix_web::test]
async fn a_post_from_another_site_comes_again_with_the_session() {
    let world = World::new().await;
    let (ask, browser) = (app(&world).await, world.browser());
    browser.session().insert("state", "s").await.unwrap();

    let page = ask(foreign("/callback?idp=1", "state=s&code=a+b&code=&flag")).await.expect(200);
    let form = r#"<form method="post" action="?idp=1&#38;_repost=1" accept-charset="utf-8">
<input type="hidden" name="state" value="s">
<input type="hidden" name="code" value="a b">
<input type="hidden" name="code" value="">
<input type="hidden" name="flag" value="">
<button>Continue</button>
</form>"#;
    assert!(page.body.contains(form), "{}", page.body);
    assert_eq!((page.header("set-cookie"), page.header("cache-control")), (None, Some("no-store")));

    let again =
        request("POST", "/callback?idp=1&_repost=1", &[FORM, ("sec-fetch-site", "same-origin")]);
    assert_eq!(
        ask(browser.attach(again).set_payload("state=s")).await.body,
        r#"Some("s") state=s"#
    );

    let script = ask(request("GET", "/callback?_repost=script", &[])).await.expect(200);
    assert_eq!(script.header("content-type"), Some("text/javascript; charset=utf-8"));
    assert!(page.body.contains(&format!("<script>{}</script>", script.body)));
}

#[actix_web::test]
async fn other_requests_pass_unchanged() {
    let world = World::new().await;
    let ask = app(&world).await;
    assert_eq!(ask(request("GET", "/callback?code=1", &[CROSS_SITE])).await.body, "None ");
    assert_eq!(
        ask(request("POST", "/callback", &[FORM]).set_payload("a=1")).await.body,
        "None a=1"
    );
}

#[actix_web::test]
async fn it_cannot_loop() {
    let world = World::new().await;
    let ask = app(&world).await;
    // A proxy that hides the host makes our own page look foreign.
    let headers = [FORM, ("origin", "http://intranet"), ("host", "backend")];
    assert!(ask(request("POST", "/callback", &headers)).await.body.contains("?_repost=1"));
    let second = ask(request("POST", "/callback?_repost=1", &headers)).await.expect(403);
    assert!(second.body.contains("X-Forwarded-Host"), "{second:?}");
}

#[actix_web::test]
async fn fields_and_the_query_stay_text() {
    let world = World::new().await;
    let ask = app(&world).await;
    let page = ask(foreign("/callback?a='&amp;", "%22><b>=%27%26lt;</script>%0D%0A%C3%A9")).await;
    let input =
        "name=\"&#34;&#62;&#60;b&#62;\" value=\"&#39;&#38;lt;&#60;/script&#62;&#13;\n\u{e9}\">";
    assert!(page.body.contains(input), "{}", page.body);
    assert!(page.body.contains(r#"action="?a=&#39;&#38;amp;&#38;_repost=1""#), "{}", page.body);
}

#[actix_web::test]
async fn a_form_that_a_page_cannot_repeat_is_refused() {
    let world = World::new().await;
    let ask = app(&world).await;
    let (most, longest) = ("a=1&".repeat(256), format!("a={}", "x".repeat(256 * 1024 - 2)));
    for (body, status) in [
        (most.clone(), 200),
        (most + "a", 413),
        (longest.clone(), 200),
        (longest + "x", 413),
        ("a=%FF".into(), 400),
        ("a=%00".into(), 400),
    ] {
        assert_eq!(ask(foreign("/callback", &body)).await.status, status, "{body:.20}");
    }
    ask(foreign("/callback", "a=1").insert_header(("content-type", "text/plain")))
        .await
        .expect(400);
    ask(foreign("/callback", "a=1").insert_header(("content-encoding", "gzip"))).await.expect(400);
}
