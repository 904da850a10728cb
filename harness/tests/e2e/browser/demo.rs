//! The `demo` example, used with mouse and keyboard.

use harness::{browser::Browser, process::Server};
use serde_json::json;

/// A browser on the front page, and that page's URL.
async fn visit() -> (Server, Browser, String) {
    let server = Server::start("demo", &["--store", "memory"]).await;
    let (browser, url) = (Browser::start().await, format!("http://127.0.0.1:{}/", server.port()));
    browser.go(&url).await;
    (server, browser, url)
}

async fn log_in(browser: &Browser, site: &str, account: &str, password: &str) {
    browser.fill(&format!("#{site} [name=account]"), account).await;
    browser.fill(&format!("#{site} [name=password]"), password).await;
    browser.click(&format!("#{site} .login button")).await;
}

async fn buy(browser: &Browser, item: &str) {
    browser.click(&format!("button[value={item}]")).await;
    browser.shows(&format!("[data-item={item}]"), "1").await;
}

async fn answer(browser: &Browser, text: &str) {
    browser.fill("#answer", text).await;
    browser.click("#wizard .primary").await;
    browser.shows("#wizard .done b", text).await;
}

async fn assert_answers(browser: &Browser, wanted: &[&str]) {
    browser.press("refresh").await;
    let shown =
        "return [...document.querySelectorAll('#wizard .done b')].map((b) => b.textContent)";
    assert_eq!(browser.run(shown).await, json!(wanted));
}

#[tokio::test]
async fn two_tabs_keep_different_wizards_and_share_the_carts() {
    let (_server, browser, url) = visit().await;
    let first = browser.window().await;
    answer(&browser, "Lisbon").await;
    buy(&browser, "Tea").await;

    let second = browser.open(&url).await;
    answer(&browser, "<i>Oslo</i>").await;
    browser.shows("[data-item=Tea]", "1").await;
    let duplicate = browser.duplicate().await;
    answer(&browser, "March").await;
    browser.switch_to(&first).await;
    let fork = browser.follow(browser.click("#wizard footer a")).await;
    answer(&browser, "May").await;

    let expected: [(_, &[&str]); 4] = [
        (first, &["Lisbon"]),
        (fork, &["Lisbon", "May"]),
        (second, &["<i>Oslo</i>"]),
        (duplicate, &["<i>Oslo</i>", "March"]),
    ];
    for (tab, answers) in expected {
        browser.switch_to(&tab).await;
        assert_answers(&browser, answers).await;
    }
    browser.click("#wizard .back").await;
    browser.shows("#wizard label", "month").await;
    assert_eq!(browser.cookies().await.len(), 1);
    assert_eq!(browser.console_errors().await, [""; 0]);
}

#[tokio::test]
async fn a_guarded_page_leads_through_the_login_and_back_in_the_same_tab() {
    let (_server, browser, url) = visit().await;
    answer(&browser, "Lisbon").await;
    let key = browser.run("return subsessionTab.key").await;
    browser.click("#admin nav a").await;
    browser.shows("h2", "Log in to Admin").await;
    log_in(&browser, "admin", "manager", "wrong").await;
    browser.shows(".problem", "Wrong account or password").await;
    log_in(&browser, "admin", "manager", "manager").await;
    browser.shows("h2", "Report").await;
    assert_eq!(browser.url().await, format!("{url}admin/report?_tab={}", key.as_str().unwrap()));
    browser.click(".single > a").await;
    browser.shows("#wizard .done b", "Lisbon").await;
}

#[tokio::test]
async fn revoking_in_the_inspector_closes_the_socket_in_another_window() {
    let (_server, browser, url) = visit().await;
    let shopping = browser.window().await;
    log_in(&browser, "shop", "customer", "customer").await;
    browser.shows("#shop .account", "customer").await;
    browser.shows("#shop footer", "Live").await;

    let inspecting = browser.open(&format!("{url}admin/sessions")).await;
    log_in(&browser, "admin", "manager", "manager").await;
    browser.shows("#tree .principal", "customer").await;
    // That login renewed the token, which closes no socket of another site.
    browser.switch_to(&shopping).await;
    browser.shows("#shop footer", "Live").await;

    browser.switch_to(&inspecting).await;
    browser.click("tr[data-id^=shop_] .revoke").await;
    browser.click("#confirm-revoke").await;
    browser.switch_to(&shopping).await;
    browser.shows("#shop footer", "revoked (socket closed with 1008)").await;
    browser.click("#shop footer a").await;
    browser.shows("#admin .account", "manager").await;
    browser.shows("#shop .login", "Log in").await;
}

#[tokio::test]
async fn markup_in_a_key_shows_as_text() {
    let (_server, browser, url) = visit().await;
    let markup = r#""><img src=x><b id=planted>"#;
    browser.run(&format!("await fetch('/visits?uiid=' + encodeURIComponent('{markup}'))")).await;
    browser.go(&format!("{url}admin/sessions")).await;
    log_in(&browser, "admin", "manager", "manager").await;
    browser.shows("#tree .name", markup).await;
    browser.shows("#events", markup).await;
    assert_eq!(browser.run("return document.querySelectorAll('img, #planted').length").await, 0);
}

#[tokio::test]
async fn a_second_factor_leads_back_to_the_guarded_page() {
    let (_server, browser, url) = visit().await;
    browser.go(&format!("{url}admin/audit")).await;
    log_in(&browser, "admin", "auditor", "auditor").await;
    browser.shows("h2", "One more step").await;
    browser.fill("#code", "12345").await;
    browser.click(".primary").await;
    browser.shows(".problem", "That code is wrong").await;
    let code = browser.run("return document.querySelector('#current-code').textContent").await;
    browser.fill("#code", code.as_str().unwrap()).await;
    browser.click(".primary").await;
    browser.shows("h2", "Audit").await;
    browser.until("document.readyState == 'complete'").await;

    browser.go(&format!("{url}admin/devices")).await;
    browser.shows(".devices li", "this device").await;
    browser.click(".devices button").await;
    browser.shows("h2", "Log in to Admin").await;
    browser.shows(".flash", "That login has ended").await;
}
