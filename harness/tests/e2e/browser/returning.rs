//! A tab forks only while a living page holds its key, however the tab's own last page ended.

use harness::browser::Browser;

use super::site::{Site, counts, stored_count};

/// The faults that these tests guard against are races, so each way is gone several times.
const ROUNDS: usize = 3;

async fn click_link_to(browser: &Browser, url: &str) {
    let link = format!("Object.assign(document.createElement('a'), {{ href: '{url}' }})");
    browser.next_page(browser.run(&format!("document.body.appendChild({link}).click()"))).await;
}

#[tokio::test]
async fn going_to_another_site_or_an_isolated_page_and_back_keeps_the_key() {
    let (site, other_site) = (Site::start().await, Site::other().await);
    let (browser, key) = site.visitor().await;
    let home = browser.url().await;
    for round in 0..ROUNDS {
        click_link_to(&browser, &other_site.url("/blank")).await;
        click_link_to(&browser, &home).await;
        assert_eq!(counts(&browser, 1).await, key, "by link, round {round}");

        click_link_to(&browser, &other_site.url("/blank")).await;
        browser.press("back").await;
        assert_eq!(counts(&browser, 1).await, key, "by Back, round {round}");

        for path in ["/isolated", "/"] {
            click_link_to(&browser, path).await;
            assert_eq!(counts(&browser, 1).await, key, "to {path}, round {round}");
        }
    }
    assert_eq!(*site.forks.arrived.borrow(), 1);
}

#[tokio::test]
async fn a_tab_that_is_unloaded_and_restored_keeps_the_key() {
    let site = Site::start().await;
    let (browser, key) = site.visitor().await;
    browser.unload_and_restore().await;
    assert_eq!(counts(&browser, 1).await, key);
    assert_eq!(stored_count(&browser).await, 1);
    assert_eq!(*site.forks.arrived.borrow(), 1);
}

#[tokio::test]
async fn without_web_locks_a_restored_tab_keeps_the_key_and_a_duplicate_forks() {
    let site = Site::start().await;
    let (browser, key) = site.visitor().await;
    click_link_to(&browser, "/without-locks").await;
    assert_eq!(browser.run("return 'locks' in navigator").await, false);
    browser.unload_and_restore().await;
    assert_eq!(counts(&browser, 1).await, key);
    browser.duplicate().await;
    browser.until(&format!("await subsessionTab.ready != '{key}'")).await;
    assert_eq!(stored_count(&browser).await, 1);
}

#[tokio::test]
async fn a_page_that_began_to_leave_but_stayed_still_holds_the_key() {
    let site = Site::start().await;
    let (browser, key) = site.visitor().await;
    let original = browser.window().await;
    // As with a download, the browser starts to navigate and then keeps the page.
    browser.run("location = '/no-content'").await;
    browser.duplicate().await;
    browser.until(&format!("await subsessionTab.ready != '{key}'")).await;
    assert_eq!(stored_count(&browser).await, 1);

    browser.switch_to(&original).await;
    browser.until("(await navigator.locks.query()).held.length == 2").await;
    assert_eq!(counts(&browser, 1).await, key);
}

#[tokio::test]
async fn a_duplicate_of_a_page_that_does_not_answer_forks() {
    let site = Site::start().await;
    let (browser, key) = site.visitor().await;
    // A frozen page keeps its lock, and sends nothing.
    browser.run("BroadcastChannel.prototype.postMessage = () => {}").await;
    browser.duplicate().await;
    assert_ne!(counts(&browser, 1).await, key);
    assert_eq!(stored_count(&browser).await, 1);
}

#[tokio::test]
async fn a_window_that_a_page_opens_as_it_leaves_does_not_take_its_key() {
    let site = Site::start().await;
    let (browser, key) = site.visitor().await;
    let original = browser.window().await;
    browser.follow(browser.run("open('/other'); location = '/blank'")).await;
    assert_ne!(counts(&browser, 1).await, key);
    browser.switch_to(&original).await;
    browser.until("location.pathname == '/blank'").await;
    click_link_to(&browser, &format!("/?_tab={key}")).await;
    assert_eq!(counts(&browser, 1).await, key);
}
