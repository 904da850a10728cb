//! Posts from other origins: a callback gets the session, and a forged one is refused.

use harness::browser::Browser;
use serde_json::json;

use super::shop::{NOTE, Shop, shown};

async fn assert_called_back_once(shop: &Shop, browser: &Browser) {
    assert_eq!(shown(browser).await, json!({ "user": null, "cart": 1, "note": NOTE }));
    assert_eq!(shop.look_at(browser, "admin").await["user"], "manager");
    assert_eq!((shop.times_handled("/shop/callback"), shop.sessions.stats().parents), (1, 1));
}

#[tokio::test]
async fn a_callback_sees_the_session_under_its_own_policy_and_under_a_strict_one() {
    for shop in [Shop::start().await, Shop::with_strict_policy().await] {
        let browser = Browser::start().await;
        shop.prepare(&browser).await;
        shop.post_from(shop.other_site, &browser, "/shop/callback").await;
        assert_called_back_once(&shop, &browser).await;
    }
}

#[tokio::test]
async fn without_javascript_a_callback_goes_on_by_a_button() {
    let (shop, browser) = (Shop::with_strict_policy().await, Browser::without_javascript().await);
    shop.prepare(&browser).await;
    shop.post_from(shop.other_site, &browser, "/shop/callback").await;
    browser.shows("button", "Continue").await;
    assert_eq!(shop.times_handled("/shop/callback"), 0);
    browser.click("button").await;
    assert_called_back_once(&shop, &browser).await;
}

#[tokio::test]
async fn a_forged_post_is_refused_and_changes_nothing() {
    let (shop, browser) = (Shop::start().await, Browser::start().await);
    shop.prepare(&browser).await;
    for origin in [shop.other_origin, shop.other_site] {
        for path in ["/shop/add", "/shop/login?intruder"] {
            shop.post_from(origin, &browser, path).await;
            browser.shows("body", "forbidden").await;
        }
        browser.go(&format!("http://{origin}/elsewhere")).await;
        let init = json!({ "method": "POST", "mode": "no-cors", "credentials": "include" });
        let fetch = format!("await fetch('{}', {init}).catch(() => {{}})", shop.url("/shop/add"));
        let replies = shop.link.record(browser.run(&fetch)).await.replies;
        assert!(replies.starts_with(b"HTTP/1.1 403"), "{}", String::from_utf8_lossy(&replies));
    }
    let untouched = json!({ "user": null, "cart": 1, "note": null });
    assert_eq!(shop.look_at(&browser, "shop").await, untouched);
    assert_eq!(shop.look_at(&browser, "admin").await["user"], "manager");
}
