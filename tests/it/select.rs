//! How a request names its child.

use actix_subsession::{Select, Session};
use actix_web::{
    App,
    test::{self, TestRequest},
    web::{self, Bytes},
};

use crate::support::{Server, World};

const FORM: (&str, &str) = ("content-type", "application/x-www-form-urlencoded; charset=UTF-8");

/// The key, `-` for the parent, or the status and body of a refusal.
async fn picked(select: &Select, request: TestRequest) -> String {
    let world = World::in_memory(|builder| builder).await;
    let key = async |session: Session| session.key().unwrap_or("-").to_owned();
    let app = App::new()
        .wrap(world.sessions.middleware().select(select.clone()))
        .default_service(web::to(key));
    let response = test::call_service(&test::init_service(app).await, request.to_request()).await;
    let status = response.status().as_u16();
    let body = String::from_utf8(test::read_body(response).await.into()).unwrap();
    if status == 200 { body } else { format!("{status} {body}") }
}

async fn check(select: Select, cases: &[(&str, &str)], request: impl Fn(&str) -> TestRequest) {
    for (input, expected) in cases {
        let found = picked(&select, request(input)).await;
        match expected.split_once(" naming ") {
            Some((status, origin)) => {
                assert!(found.starts_with(status) && found.contains(origin), "{input}: {found}")
            }
            None => assert_eq!(found, *expected, "{input}"),
        }
    }
}

#[actix_web::test]
async fn of_a_repeated_query_parameter_the_first_counts() {
    let cases = [
        ("/?k=a&k=b", "a"),
        ("/?x=%FF&%6B=a+b%2B%3D=", "a b+=="),
        ("/?kk=a&x=k", "-"),
        ("/?k&k=b", "400 naming `k`"),
        ("/?k=%FF", "400 naming UTF-8"),
    ];
    check(Select::query("k"), &cases, TestRequest::with_uri).await;
}

#[actix_web::test]
async fn a_form_field_is_sought_in_the_first_64_kib() {
    let padding = format!("pad={}", "x".repeat(70_000));
    let (early, late) = (format!("k=a&{padding}"), format!("{padding}&k=a"));
    let cases = [
        ("x=1&k=a+b&k=c", "a b"),
        ("x=1", "-"),
        ("", "-"),
        ("k=", "400 naming form field `k`"),
        (&early, "a"),
        (&late, "413 naming `k`"),
    ];
    check(Select::form("k"), &cases, |body| {
        TestRequest::post().insert_header(FORM).set_payload(body.to_owned())
    })
    .await;
    assert_eq!(picked(&Select::form("k"), TestRequest::post().set_json("&k=a&")).await, "-");
}

/// A multipart body. Each part is the parameters of its `Content-Disposition`, and its content.
fn multipart(parts: &[(&str, &str)]) -> String {
    let part = |(parameters, content): &(&str, &str)| {
        format!("--b\r\nContent-Disposition: form-data; {parameters}\r\n\r\n{content}\r\n")
    };
    parts.iter().map(part).collect::<String>() + "--b--\r\n"
}

fn upload(body: &str) -> TestRequest {
    let content_type = ("content-type", "Multipart/Form-Data; boundary=\"b\"");
    TestRequest::post().insert_header(content_type).set_payload(body.to_owned())
}

#[actix_web::test]
async fn a_multipart_field_is_sought_in_the_first_64_kib() {
    let long = "x".repeat(70_000);
    let (key, file) = ((r#"name="k""#, "a b"), (r#"name="f"; filename="f""#, long.as_str()));
    let whole = multipart(&[key]);
    let cases = [
        (&*multipart(&[("name=x", "1"), key, ("name=k", "c")]), "a b"),
        (&multipart(&[(r#"name="k"; filename="k""#, "a file"), key]), "a b"),
        (&multipart(&[key, file]), "a b"),
        (&multipart(&[("name=x", "1")]), "-"),
        (&multipart(&[]), "-"),
        ("", "-"),
        (&multipart(&[("name=k", "")]), "400 naming form field `k`"),
        (&multipart(&[file, key]), "413 naming `k`"),
        (whole.split_once(" b\r\n").unwrap().0, "400 naming broken"),
        ("k=a", "400 naming broken"),
    ];
    check(Select::form("k"), &cases, upload).await;

    let long_upload = |uri: &str| upload(&multipart(&[file])).uri(uri);
    let select = Select::form("k").or(Select::query("k")).or(Select::fixed("main"));
    check(select, &[("/?k=q", "q"), ("/", "413 naming `k`")], long_upload).await;
}

#[tokio::test]
async fn the_handler_still_gets_the_whole_form() {
    let world = World::new().await;
    let middleware = world.sessions.middleware().select(Select::form("k"));
    let echo =
        async |body: Bytes, session: Session| [session.key().unwrap().as_bytes(), &body].concat();
    let server =
        Server::start(move || App::new().wrap(middleware.clone()).default_service(web::to(echo)));
    for padding in [0, 200_000] {
        let body = format!("k=a&pad={}&last=1", "x".repeat(padding));
        let echoed = server.client().with_header(FORM.0, FORM.1).send("POST", "/", &body).await;
        assert!(echoed.body == format!("a{body}"));
    }
}

#[actix_web::test]
async fn a_header_a_path_segment_a_fixed_key_or_a_closure_can_pick() {
    let cases = [("a", "a"), ("", "400 naming header `x-site`"), ("a\tb", "400 naming control")];
    check(Select::header("X-Site"), &cases, |value| {
        TestRequest::get().insert_header(("x-site", value))
    })
    .await;
    let cases = [
        ("/app/shop/x", "shop"),
        ("//app//%73hop", "shop"),
        ("/app/a%2Fb%2541", "a/b%41"),
        ("/app/", "-"),
        ("/app/%00", "400 naming path segment 1"),
    ];
    check(Select::path_segment(1), &cases, TestRequest::with_uri).await;
    check(Select::fixed("shop"), &[("/?key=admin", "shop")], TestRequest::with_uri).await;
    let by_query = Select::custom(|request| request.uri().query().map(str::to_uppercase));
    check(by_query, &[("/?a", "A"), ("/", "-"), ("/?", "400 naming empty")], TestRequest::with_uri)
        .await;
}

#[actix_web::test]
async fn case_port_and_a_trailing_dot_of_the_host_do_not_matter() {
    let cases = [
        ("Shop.Example.ORG.:8080", "shop.example.org"),
        ("shop.example.org", "shop.example.org"),
        ("[::1]:80", "[::1]"),
        ("[::1]", "[::1]"),
        (":80", "400 naming host"),
    ];
    let request = |host: &str| {
        TestRequest::get()
            .insert_header(("host", host))
            .insert_header(("x-forwarded-host", "other"))
    };
    check(Select::host(), &cases, request).await;
}

#[actix_web::test]
async fn of_two_hosts_in_a_request_the_one_that_actix_routes_on_picks_the_child() {
    use actix_web::{guard, http::Version};

    let world = World::in_memory(|builder| builder).await;
    let site = |host: &'static str| {
        let answer =
            move |session: Session| async move { format!("{host} {}", session.key().unwrap()) };
        web::resource("/").guard(guard::Host(host)).to(answer)
    };
    let middleware = world.sessions.middleware().select(Select::host());
    let app = App::new().wrap(middleware).service((site("shop.test"), site("admin.test")));
    let app = test::init_service(app).await;
    for (version, header, routed) in [
        (Version::HTTP_11, "shop.test", "shop.test"),
        (Version::HTTP_11, "shöp.test", "admin.test"),
        (Version::HTTP_2, "shop.test", "admin.test"),
    ] {
        let request = TestRequest::with_uri("https://admin.test/").version(version);
        let request = request.insert_header(("host", header.as_bytes())).to_request();
        assert_eq!(test::call_and_read_body(&app, request).await, format!("{routed} {routed}"));
    }
}

#[actix_web::test]
async fn or_takes_the_first_that_is_present_and_a_bad_one_is_not_skipped() {
    let cases = [("/?a=1&b=2", "1"), ("/?b=2", "2"), ("/", "-"), ("/?a=&b=2", "400 naming `a`")];
    check(Select::query("a").or(Select::query("b")), &cases, TestRequest::with_uri).await;
}

#[actix_web::test]
async fn no_spelling_of_one_joined_part_can_forge_another() {
    let cases = [
        ("/?site=shop&tab=1", "shop:1"),
        ("/?site=shop:1", "shop%3A1:"),
        ("/?site=shop%253A1", "shop%253A1:"),
        ("/?tab=shop:1", ":shop%3A1"),
        ("/?site=shop", "shop:"),
        ("/?tab=shop", ":shop"),
        ("/", "-"),
        (&format!("/?site={0}&tab={0}", "x".repeat(64)), "400 naming max_key_bytes"),
    ];
    check(Select::query("site").and(Select::query("tab")), &cases, TestRequest::with_uri).await;
}

#[actix_web::test]
async fn joined_parts_give_one_key_however_they_are_grouped() {
    let [a, b, c] = ["a", "b", "c"].map(Select::fixed);
    for select in [a.clone().and(b.clone()).and(c.clone()), a.and(b.and(c))] {
        assert_eq!(picked(&select, TestRequest::get()).await, "a:b:c");
    }
}

#[std::prelude::v1::test]
#[should_panic(expected = "is empty")]
fn a_bad_fixed_key_fails_at_the_start() {
    let _ = Select::fixed("");
}

#[actix_web::test]
async fn a_selector_can_be_held_to_a_list() {
    let cases = [
        ("/?k=shop", "shop"),
        ("/", "-"),
        ("/?k=Shop", "400 naming `k` is not one of the allowed"),
    ];
    check(Select::query("k").allow(["shop", "admin"]), &cases, TestRequest::with_uri).await;
}
