//! A mishap with the cookie at the shop, behind a slow link, keeps the login at the admin area.

use std::time::Duration;

use harness::{browser::Browser, process::wait_for, proxy::Flow};
use serde_json::json;

use super::shop::{NOTE, Shop, shown};

const SLOW: Flow = Flow::Delayed(Duration::from_millis(300));

#[tokio::test]
async fn a_double_click_on_the_login_button_keeps_the_cart_and_the_other_login() {
    let (shop, browser) = (Shop::start().await, Browser::start().await);
    shop.prepare(&browser).await;
    shop.link.set(SLOW);
    // The first answer waits until the second click's request is in, however slow this machine is.
    shop.holds_answers.send_replace(true);
    let both_arrive = async {
        wait_for("two logins", async || (shop.times_handled("/shop/login") == 2).then_some(()))
            .await;
        shop.holds_answers.send_replace(false);
    };
    tokio::join!(browser.next_page(browser.double_click("#login", 400)), both_arrive);

    let wanted = json!({ "user": "customer", "cart": 1, "note": null });
    assert_eq!(shown(&browser).await, wanted);
    assert_eq!(shop.look_at(&browser, "admin").await["user"], "manager");
    assert_eq!(shop.look_at(&browser, "shop").await, wanted);
    assert_eq!((browser.cookies().await.len(), shop.sessions.stats().parents), (1, 1));
}

#[tokio::test]
async fn a_post_from_another_site_keeps_what_the_browser_had_and_what_it_wrote() {
    for (path, user) in [("/shop/return", None), ("/shop/return?customer", Some("customer"))] {
        let (shop, browser) = (Shop::start().await, Browser::start().await);
        shop.prepare(&browser).await;
        shop.link.set(SLOW);
        let traffic = shop.link.record(shop.post_from(shop.other_site, &browser, path)).await;
        let requests = String::from_utf8_lossy(&traffic.requests).to_lowercase();
        let (post, _) = requests.split_once("\r\n\r\n").unwrap();
        assert!(post.starts_with("post") && !post.contains("cookie:"), "{post}");

        let wanted = json!({ "user": user, "cart": 1, "note": NOTE });
        assert_eq!(shown(&browser).await, wanted);
        assert_eq!(shop.look_at(&browser, "admin").await["user"], "manager");
        assert_eq!(shop.look_at(&browser, "shop").await, wanted);
        assert_eq!((browser.cookies().await.len(), shop.sessions.stats().parents), (1, 1));
    }
}
