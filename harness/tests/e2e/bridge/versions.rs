//! What holds for each version of actix-session.

use actix_subsession::{Bridge, Select, Sessions, test::Browser};
use actix_web::{
    App, HttpResponse, Result,
    dev::{Service, ServiceResponse},
    error::ErrorImATeapot,
    web::{self, Json},
};
use harness::http::Client;
use serde_json::{Value, json, value::RawValue};

use super::{Server, sessions};

fn raw(json: &str) -> Box<RawValue> {
    RawValue::from_string(json.to_owned()).unwrap()
}

fn as_browser(server: &Server, seeded: &Browser) -> Client {
    let request = seeded.attach(actix_web::test::TestRequest::get()).to_http_request();
    server
        .browser()
        .with_header("Cookie", request.headers().get("cookie").unwrap().to_str().unwrap())
}

macro_rules! for_each_version {
    ($($version:ident: $actix_session:ident,)*) => {$(
        mod $version {
            use ::$actix_session::Session;

            use super::*;

            async fn act(session: Session, action: web::Path<String>) -> Result<Json<Value>> {
                match action.as_str() {
                    "read" => {}
                    "count" => session.update_or("n", 1, |n: u32| n + 1)?,
                    "clear" => session.clear(),
                    "renew" => session.renew(),
                    "purge" => session.purge(),
                    "overfill" => {
                        session.insert("n", 0)?;
                        session.insert("large", "x".repeat(1 << 20))?;
                        session.renew();
                    }
                    other => panic!("no action is called {other}"),
                }
                Ok(Json(session.get("n")?.unwrap_or_default()))
            }

            async fn mixed(old: Session, new: actix_subsession::Session) -> Result<HttpResponse> {
                new.invalidate().await?;
                old.insert("flash", "bye")?;
                Ok(HttpResponse::Ok().finish())
            }

            /// A middleware fails after the handler if the query has `fail`.
            fn serve(sessions: &Sessions) -> Server {
                let middleware = sessions.middleware().select(Select::query("key"));
                Server::start(move || {
                    App::new()
                        .wrap_fn(|request, inner| {
                            let fails = request.query_string().contains("fail");
                            let response = inner.call(request);
                            async move {
                                let response: ServiceResponse = response.await?;
                                if fails { Err(ErrorImATeapot("failed")) } else { Ok(response) }
                            }
                        })
                        .wrap(Bridge::$actix_session())
                        .wrap(middleware.clone())
                        .route("/mixed", web::to(mixed))
                        .route("/{action}", web::to(act))
                })
            }

            #[actix_web::test]
            async fn each_child_counts_for_itself_and_is_purged_alone() {
                let server = serve(&sessions().await);
                let browser = server.browser();
                for (key, n) in [("a", 1), ("a", 2), ("b", 1), ("a", 3)] {
                    assert_eq!(browser.post(&format!("/count?key={key}")).await.json(), n);
                }
                browser.post("/purge?key=a").await.expect(200);
                assert_eq!(browser.get("/read?key=a").await.json(), Value::Null);
                assert_eq!(browser.get("/read?key=b").await.json(), 1);
            }

            #[actix_web::test]
            async fn renewing_replaces_the_cookie_and_purging_the_parent_removes_it() {
                let server = serve(&sessions().await);
                let browser = server.browser();
                browser.post("/count").await;
                let stale = browser.with_copied_cookies();
                browser.post("/renew").await.expect(200);
                assert_eq!(browser.get("/read").await.json(), 1);
                assert_eq!(stale.get("/read").await.json(), Value::Null);
                browser.post("/purge").await.expect(200);
                assert!(browser.cookies().is_empty());
            }

            #[actix_web::test]
            async fn nothing_is_created_without_a_value() {
                let sessions = sessions().await;
                let server = serve(&sessions);
                for action in ["read", "clear", "renew", "purge"] {
                    let response = server.browser().post(&format!("/{action}?key=a")).await;
                    assert_eq!(response.expect(200).header("set-cookie"), None);
                }
                assert_eq!(sessions.stats().created, 0);
            }

            #[actix_web::test]
            async fn old_and_new_handlers_share_values_and_untouched_ones_keep_their_text() {
                let sessions = sessions().await;
                let (server, seeded) = (serve(&sessions), Browser::new(&sessions));
                let session = seeded.session();
                let odd = [r#"{"z": 1, "a": 1.50}"#, "340282366920938463463374607431768211455", "1e999"];
                for text in odd {
                    session.insert(text, raw(text)).await.unwrap();
                }
                session.insert("n", 41).await.unwrap();

                assert_eq!(as_browser(&server, &seeded).post("/count").await.json(), 42);
                assert_eq!(session.get("n").await.unwrap(), Some(42));
                for text in odd {
                    assert_eq!(session.get::<Box<RawValue>>(text).await.unwrap().unwrap().get(), text);
                }
            }

            #[actix_web::test]
            async fn clearing_removes_the_attributes_that_a_child_would_inherit() {
                let server = serve(&Sessions::builder().start().await.unwrap());
                let browser = server.browser();
                browser.post("/count").await;
                assert_eq!(browser.get("/read?key=a").await.json(), 1);
                browser.post("/clear?key=a").await.expect(200);
                assert_eq!(browser.get("/read?key=a").await.json(), Value::Null);
                assert_eq!(browser.get("/read").await.json(), 1);
            }

            #[actix_web::test]
            async fn a_refused_write_replaces_the_response_and_changes_nothing() {
                let server = serve(&sessions().await);
                let browser = server.browser();
                browser.post("/count").await;
                let refusal = browser.post("/overfill").await.expect(413);
                assert!(refusal.body.contains("max_parent_bytes"), "{}", refusal.body);
                assert_eq!(refusal.header("set-cookie"), None);
                assert_eq!(browser.get("/read").await.json(), 1);
            }

            #[actix_web::test]
            async fn a_failing_middleware_undoes_no_write_renewal_or_logout() {
                let server = serve(&sessions().await);
                let browser = server.browser();
                for (action, n) in [("count", json!(1)), ("renew", json!(1)), ("purge", json!(null))] {
                    let response = browser.post(&format!("/{action}?fail")).await.expect(418);
                    assert!(response.header("set-cookie").is_some(), "{action}");
                    assert_eq!(browser.get("/read").await.json(), n);
                }
            }

            #[actix_web::test]
            async fn a_write_after_invalidate_starts_a_session_with_only_that_value() {
                let sessions = sessions().await;
                let server = serve(&sessions);
                let browser = server.browser();
                browser.post("/count").await;
                browser.post("/mixed").await.expect(200);
                let fresh = sessions.list(None, 2).await.unwrap().pop().unwrap();
                let entries = sessions.open(fresh.id()).await.unwrap().entries().await.unwrap();
                assert_eq!(json!(entries), json!({ "flash": "bye" }));
            }

            #[actix_web::test]
            async fn a_bad_key_is_a_400() {
                let server = serve(&sessions().await);
                server.browser().post("/count?key=").await.expect(400);
            }
        }
    )*};
}

for_each_version! {
    v0_11: actix_session_0_11,
    v0_12: actix_session_0_12,
}

#[actix_web::test]
async fn both_versions_serve_one_route_together() {
    let both = async |older: actix_session_0_11::Session, newer: actix_session_0_12::Session| {
        let seen = json!([older.get::<u8>("newer").unwrap(), newer.get::<u8>("older").unwrap()]);
        older.insert("older", 11).unwrap();
        older.renew();
        newer.insert("newer", 12).unwrap();
        Json(seen)
    };
    let middleware = sessions().await.middleware().select(Select::fixed("shop"));
    let server = Server::start(move || {
        App::new()
            .wrap(Bridge::actix_session_0_11())
            .wrap(Bridge::actix_session_0_12())
            .wrap(middleware.clone())
            .route("/", web::to(both))
    });
    let browser = server.browser();
    assert_eq!(browser.get("/").await.json(), json!([null, null]));
    assert_eq!(browser.get("/").await.expect(200).json(), json!([12, 11]));
}

#[actix_web::test]
async fn a_wrong_set_up_is_an_error_with_the_remedy() {
    let (middleware, bridge) = (sessions().await.middleware(), Bridge::actix_session_0_12());
    let server = Server::start(move || {
        let scope = |path| web::scope(path).route("", web::to(HttpResponse::Ok));
        App::new()
            .service(scope("/outside").wrap(middleware.clone()).wrap(bridge))
            .service(scope("/twice").wrap(bridge).wrap(bridge).wrap(middleware.clone()))
    });
    for (path, remedy) in [("/outside", "after any `wrap`"), ("/twice", "not both")] {
        let response = server.browser().get(path).await.expect(500);
        assert!(response.body.contains(remedy), "{}", response.body);
    }
}
