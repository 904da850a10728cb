//! `test::Browser` as a cookie jar.

use actix_subsession::Select;
use actix_web::{App, test};
use serde_json::json;

use super::site::{self, Site, in_shop};
use crate::support::MINUTE;

#[actix_web::test]
async fn the_jar_follows_responses_restarts_and_holds_a_bearer_token() {
    let site = Site::new().await;
    let middleware = site.world.sessions.middleware().select(Select::fixed("shop")).accept_bearer();
    let app = App::new().app_data(site.auth.clone()).wrap(middleware).configure(site::routes);
    let (app, browser) = (test::init_service(app).await, site.world.browser());
    let send = async |request| {
        let response = test::call_service(&app, browser.attach(request).to_request()).await;
        browser.receive(&response);
        test::read_body(response).await
    };
    let me = || send(test::TestRequest::with_uri("/me"));
    let shop = browser.session().child("shop").unwrap();
    shop.insert("cart", 1).await.unwrap();
    let before = browser.token();

    send(test::TestRequest::post().uri("/login").set_json(json!(["guest", "guest", false]))).await;
    assert_ne!(browser.token(), before);
    assert_eq!((me().await, shop.get("cart").await.unwrap()), ("guest".into(), Some(1)));
    browser.restart();
    assert_eq!((me().await, browser.token()), ("nobody".into(), None));

    browser.login_remembered(&site.auth, Some("shop"), in_shop("customer")).await.unwrap();
    browser.restart();
    assert_eq!(me().await, "remembered customer");
    assert_eq!(site.auth.subject(shop).principal().await.unwrap(), Some(in_shop("customer")));
    send(test::TestRequest::with_uri("/logout")).await;
    assert_eq!(me().await, "nobody");

    browser.set_bearer(
        site.auth.token(in_shop("guest"), Some("shop")).issue().await.unwrap().secret(),
    );
    assert_eq!(me().await, "guest");
    site.world.pass(15 * MINUTE).await;
    assert_eq!(me().await, "nobody");
}
