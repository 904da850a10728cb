//! Which key a tab has, and what its child starts with.

use actix_subsession::Sessions;
use harness::browser::{Browser, Engine, Window};
use serde_json::json;

use super::site::{Site, counts, stored_count};

/// The current tab starts with the count 1 of `original` under another key, and then they diverge.
async fn assert_is_fork(browser: &Browser, original: &Window, original_key: &str) {
    browser.until(&format!("subsessionTab.key != '{original_key}'")).await;
    let key = counts(browser, 1).await;
    assert!(browser.url().await.ends_with(&format!("?_tab={key}")));
    browser.click("#add").await;
    assert_eq!(counts(browser, 2).await, key);

    browser.switch_to(original).await;
    browser.press("refresh").await;
    assert_eq!(counts(browser, 1).await, original_key);
}

#[tokio::test]
async fn reload_back_and_forward_keep_the_key() {
    let site = Site::start().await;
    let (browser, key) = site.visitor().await;
    browser.click("#other").await;
    browser.until("location.pathname == '/other'").await;
    for (button, path) in [("refresh", "/other"), ("back", "/"), ("forward", "/other")] {
        browser.press(button).await;
        assert_eq!(counts(&browser, 1).await, key, "after {button}");
        assert_eq!(browser.url().await, site.url(&format!("{path}?_tab={key}")));
    }
    let elsewhere = Site::start().await;
    browser.go(&elsewhere.url("/echo")).await;
    browser.press("back").await;
    assert_eq!(counts(&browser, 1).await, key);
    assert_eq!(*site.forks.arrived.borrow(), 1);
}

#[tokio::test]
async fn a_link_in_a_new_tab_a_pasted_url_and_a_duplicate_each_fork() {
    let site = Site::start().await;
    let (browser, key) = site.visitor().await;
    let original = browser.window().await;

    browser.follow(browser.middle_click("#other")).await;
    assert_is_fork(&browser, &original, &key).await;
    browser.follow(browser.click("#blank")).await;
    assert_is_fork(&browser, &original, &key).await;
    browser.follow(browser.run("open('/other', '', 'noopener')")).await;
    assert_is_fork(&browser, &original, &key).await;
    browser.open(&browser.url().await).await;
    assert_is_fork(&browser, &original, &key).await;
    browser.duplicate().await;
    assert_is_fork(&browser, &original, &key).await;

    let stats = site.sessions.stats();
    assert_eq!((stats.parents, stats.children), (1, 6));
    assert_eq!(browser.console_errors().await, [""; 0]);
}

#[tokio::test]
async fn a_url_pasted_over_another_tab_forks_and_history_does_not_undo_it() {
    let site = Site::start().await;
    let (browser, key) = site.visitor().await;
    let (original, url) = (browser.window().await, browser.url().await);
    let second = browser.open(&site.url("/other")).await;
    let replaced = counts(&browser, 0).await;
    browser.go(&url).await;
    let forked = counts(&browser, 1).await;
    assert_ne!(forked, replaced);
    assert_is_fork(&browser, &original, &key).await;

    browser.switch_to(&second).await;
    // Browsers differ in whether a post that leads back to the same URL adds an entry.
    while !browser.url().await.contains("/other") {
        browser.press("back").await;
    }
    browser.until(&format!("location.href.endsWith('/other?_tab={forked}')")).await;
    assert_eq!(counts(&browser, 2).await, forked);
}

#[tokio::test]
async fn a_copy_made_while_the_tab_showed_no_script_still_forks() {
    let site = Site::start().await;
    let (browser, key) = site.visitor().await;
    let (original, url) = (browser.window().await, browser.url().await);
    browser.go(&site.url("/echo")).await;
    let copy = browser.duplicate().await;
    browser.switch_to(&original).await;
    browser.go(&url).await;
    assert_eq!(counts(&browser, 1).await, key);
    browser.switch_to(&copy).await;
    browser.go(&url).await;
    assert_is_fork(&browser, &original, &key).await;
}

#[tokio::test]
async fn a_page_reached_without_the_key_is_loaded_again_with_it_but_only_once() {
    let site = Site::start().await;
    let (browser, key) = site.visitor().await;
    browser.run("location = '/other?q=a%20b#part'").await;
    browser.until(&format!("location.href.endsWith('/other?q=a%20b&_tab={key}#part')")).await;
    assert_eq!(counts(&browser, 1).await, key);

    browser.go(&site.url("/stripped")).await;
    browser.until(&format!("location.href.endsWith('/stripped?_tab={key}')")).await;
    assert_eq!(counts(&browser, 0).await, key);
}

#[tokio::test]
async fn a_frame_shares_the_key_of_its_page() {
    let site = Site::start().await;
    let (browser, key) = site.visitor().await;
    let frame = "Object.assign(document.createElement('iframe'), \
                 { src: await subsessionTab.url('/other') })";
    browser.run(&format!("document.body.append({frame})")).await;
    assert_eq!(browser.until("frames[0].subsessionTab.ready").await, key);
    browser.press("refresh").await;
    assert_eq!(counts(&browser, 1).await, key);
}

#[tokio::test]
async fn tabs_opened_at_once_in_a_fresh_browser_share_one_parent() {
    let (site, browser) = (Site::start().await, Browser::start().await);
    let mut tabs = Vec::new();
    for _ in 0..3 {
        tabs.push(browser.open(&site.url("/echo")).await);
    }
    site.forks.are_held.send_replace(true);
    for tab in &tabs {
        browser.switch_to(tab).await;
        browser.go(&site.url("/")).await;
        browser.run("window.added = fetch('/add', { method: 'POST' })").await;
    }
    assert_eq!(browser.cookies().await.len(), 0);
    site.forks.are_held.send_replace(false);
    for tab in &tabs {
        browser.switch_to(tab).await;
        browser.run("await added").await;
        assert_eq!(stored_count(&browser).await, 1);
    }
    let stats = site.sessions.stats();
    assert_eq!((stats.parents, stats.children), (1, 3));
}

#[tokio::test]
async fn what_a_new_tab_sends_waits_for_its_fork() {
    let site = Site::start().await;
    let (browser, _) = site.visitor().await;
    let (original, url) = (browser.window().await, browser.url().await);
    let xhr = "const xhr = new XMLHttpRequest(); xhr.open('POST', '/add'); xhr.send();";
    let early_acts = [
        "fetch('/add', { method: 'POST' })".to_owned(),
        "navigator.sendBeacon('/add')".to_owned(),
        "document.getElementById('add').click()".to_owned(),
        "document.forms[0].submit()".to_owned(),
        "Object.assign(document.getElementById('other'), { href: '/add' }).click()".to_owned(),
        format!("{{ {xhr} xhr.abort(); }} {xhr}"),
    ];
    for act in early_acts {
        site.forks.are_held.send_replace(true);
        browser.open(&url).await;
        browser.run(&act).await;
        site.forks.are_held.send_replace(false);
        browser.until("(await (await fetch('/echo')).json()).n == 2").await;
    }
    browser.switch_to(&original).await;
    assert_eq!(stored_count(&browser).await, 1);
}

#[tokio::test]
async fn a_refused_fork_says_why_leaves_the_original_alone_and_is_tried_again() {
    let site = Site::with(Sessions::builder().max_children(2)).await;
    let (browser, key) = site.visitor().await;
    let url = browser.url().await;
    browser.open(&url).await;
    let second = counts(&browser, 1).await;
    browser.open(&url).await;
    let refusal = browser.run("return subsessionTab.ready.catch((error) => error.message)").await;
    assert!(refusal.as_str().unwrap().contains("max_children (2)"), "{refusal}");
    assert_ne!(browser.run("return subsessionTab.key").await, key);

    let parent = site.sessions.list(None, 1).await.unwrap().remove(0);
    let parent = site.sessions.open(parent.id()).await.unwrap();
    parent.child(&format!("tab={second}")).unwrap().invalidate().await.unwrap();
    browser.press("refresh").await;
    assert_ne!(counts(&browser, 1).await, key);
}

#[tokio::test]
async fn another_origin_cannot_ask_for_a_fork() {
    let (site, elsewhere) = (Site::start().await, Site::start().await);
    let (browser, key) = site.visitor().await;
    // Another port is the same site, so the browser does send the cookie.
    browser.go(&elsewhere.url("/echo")).await;
    let fork = site.url(&format!("/tabs.js?from={key}&to=planted"));
    let init = json!({ "method": "POST", "mode": "no-cors", "credentials": "include" });
    browser.run(&format!("await fetch('{fork}', {init})")).await;
    assert_eq!((*site.forks.arrived.borrow(), site.sessions.stats().children), (2, 1));
}

#[tokio::test]
async fn the_browser_stores_the_default_cookie_hides_it_and_drops_it() {
    let site = Site::start().await;
    let (browser, _) = site.visitor().await;
    let [cookie] = &browser.cookies().await[..] else { panic!("not one cookie") };
    assert_eq!(cookie["sameSite"].as_str().unwrap().to_lowercase(), "lax");
    let facts = ["name", "secure", "httpOnly"].map(|name| &cookie[name]);
    let is_secure = Engine::from_env() != Engine::WebKit;
    let name = if is_secure { "__Host-session" } else { "session" };
    assert_eq!(json!(facts), json!([name, is_secure, true]));
    assert_eq!(browser.run("return document.cookie").await, "");

    browser.go(&site.url("/leave")).await;
    assert_eq!(browser.cookies().await.len(), 0);
}
