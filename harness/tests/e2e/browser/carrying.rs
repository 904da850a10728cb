//! What carries a tab's key, and where it never goes. Every element here is added after the load.

use harness::browser::Browser;
use serde_json::{Value, json};

use super::site::{Site, counts};

const HELPERS: &str = "
    const make = (tag, attributes, ...children) => {
        const element = document.createElement(tag);
        for (const name in attributes) element.setAttribute(name, attributes[name]);
        element.append(...children);
        return element;
    };
    const add = (element) => document.body.appendChild(element);
    const form = (attributes, button = {}) => make('form', attributes,
        make('input', { name: 'action', value: 'a b' }), make('button', button, 'Send'));
    const xhr = (url) => new Promise((done) => {
        const request = new XMLHttpRequest();
        request.open('POST', url);
        request.onload = () => done(JSON.parse(request.responseText));
        request.send('text');
    });";

/// Like `echoed`, and then goes back.
async fn arrives(browser: &Browser, act: &str) -> Value {
    let echo = echoed(browser, act).await;
    browser.press("back").await;
    counts(browser, 1).await;
    echo
}

/// Runs `act`, which leads to `/echo`, and gives the query and body that arrived there.
async fn echoed(browser: &Browser, act: &str) -> Value {
    browser.run(&format!("{HELPERS} {act}")).await;
    let echo =
        "location.pathname == '/echo' && JSON.parse(document.querySelector('pre').innerText)";
    let echo = browser.until(echo).await;
    json!([echo["query"], echo["body"]])
}

/// Each way to send `to` something, with the query (`KEY` marks the key's place) and the body.
fn navigations(to: &str) -> Vec<(String, &'static str, &'static str)> {
    let link = format!("make('a', {{ href: '{to}?q=a%20b+c&flag#part' }})");
    let (get, post) =
        (format!("{{ action: '{to}' }}"), format!("{{ action: '{to}', method: 'POST' }}"));
    let shadow = "add(make('div')).attachShadow({ mode: 'open' })";
    let by_button = format!("{{ formaction: '{to}?q', formmethod: 'post' }}");
    let redirected = format!("sent.onsubmit = () => sent.setAttribute('action', '{to}')");
    vec![
        (format!("add({link}).click()"), "q=a%20b+c&flag&KEY", ""),
        (format!("{shadow}.appendChild({link}).click()"), "q=a%20b+c&flag&KEY", ""),
        (format!("add(form({get})).lastChild.click()"), "action=a+b&KEY", ""),
        (format!("add(form({get})).submit()"), "action=a+b&KEY", ""),
        (format!("add(form({post})).lastChild.click()"), "KEY", "action=a+b"),
        (format!("add(form({post})).submit()"), "KEY", "action=a+b"),
        (format!("{shadow}.appendChild(form({post})).lastChild.click()"), "KEY", "action=a+b"),
        (format!("add(form({{}}, {by_button})).lastChild.click()"), "q&KEY", "action=a+b"),
        (
            format!("const sent = add(form({{}})); {redirected}; sent.requestSubmit()"),
            "action=a+b&KEY",
            "",
        ),
    ]
}

/// The queries and bodies that `fetch`, with a URL and with a `Request`, and XHR deliver to `to`.
async fn scripted(browser: &Browser, to: &str) -> Value {
    let post = "{ method: 'POST', body: 'text' }";
    let calls = format!(
        "[(await fetch('{to}?q', {post})).json(), (await fetch(new URL('{to}?q', location), {post})).json(),
          (await fetch(new Request('{to}?q', {post}))).json(), xhr('{to}?q')]"
    );
    let body =
        format!("{HELPERS} return (await Promise.all({calls})).map((e) => [e.query, e.body])");
    browser.run(&body).await
}

#[tokio::test]
async fn links_and_forms_carry_the_key() {
    let site = Site::start().await;
    let (browser, key) = site.visitor().await;
    for (act, query, body) in navigations("/echo") {
        let query = query.replace("KEY", &format!("_tab={key}"));
        assert_eq!(arrives(&browser, &act).await, json!([query, body]), "{act}");
    }
    let stale = "add(make('a', { href: '/echo?_tab=old&q&%5Ftab=older' })).click()";
    assert_eq!(arrives(&browser, stale).await, json!([format!("q&_tab={key}"), ""]));
}

#[tokio::test]
async fn requests_from_scripts_carry_the_key() {
    let site = Site::start().await;
    let (browser, key) = site.visitor().await;
    let wanted = json!([format!("q&_tab={key}"), "text"]);
    assert_eq!(scripted(&browser, "/echo").await, json!([wanted, wanted, wanted, wanted]));
    let noted = "fetch(new Request('/echo', { headers: { 'x-note': 'kept' } }))";
    assert_eq!(browser.run(&format!("return (await (await {noted}).json()).note")).await, "kept");

    let socket = site.url("/live").replace("http", "ws");
    let keyed = browser.run(&format!("return subsessionTab.url('{socket}')")).await;
    assert_eq!(keyed, format!("{socket}?_tab={key}"));
    browser.run("history.pushState(null, '', '/other')").await;
    assert_eq!(browser.url().await, site.url(&format!("/other?_tab={key}")));
    assert_eq!(browser.console_errors().await, [""; 0]);
}

#[tokio::test]
async fn nothing_carries_the_key_to_another_origin() {
    let (site, elsewhere) = (Site::start().await, Site::start().await);
    let (browser, _) = site.visitor().await;
    let to = elsewhere.url("/echo");
    for (act, query, body) in navigations(&to) {
        let query = query.trim_end_matches("KEY").trim_end_matches('&');
        assert_eq!(arrives(&browser, &act).await, json!([query, body]), "{act}");
    }
    assert_eq!(scripted(&browser, &to).await, json!(vec![["q", "text"]; 4]));
    let socket = to.replace("http", "ws");
    assert_eq!(browser.run(&format!("return subsessionTab.url('{socket}')")).await, socket);

    // A handler that sends the fields itself decides where they go.
    let own_handler = format!(
        "{HELPERS} const sent = add(form({{}})); let names;
        sent.onsubmit = (event) => {{ names = [...new FormData(sent).keys()]; event.preventDefault() }};
        sent.requestSubmit(); return [names, [...new FormData(sent).keys()]]"
    );
    assert_eq!(browser.run(&own_handler).await, json!([["action"], ["action"]]));
}

#[tokio::test]
async fn a_get_form_carries_the_key_by_mouse_and_by_enter() {
    let site = Site::start().await;
    let (browser, key) = site.visitor().await;
    let add_form = format!("{HELPERS} add(form({{ id: 'search', action: '/echo' }}))");
    browser.run(&add_form).await;
    browser.next_page(browser.click("#search button")).await;
    assert_eq!(browser.url().await, site.url(&format!("/echo?action=a+b&_tab={key}")));
    browser.go(&site.url(&format!("/?_tab={key}"))).await;
    browser.run(&add_form).await;
    browser.next_page(browser.fill("#search input", "c\n")).await;
    assert_eq!(browser.url().await, site.url(&format!("/echo?action=c&_tab={key}")));
}

#[tokio::test]
async fn relative_links_and_actions_stay_relative() {
    let site = Site::start().await;
    let (browser, key) = site.visitor().await;
    let link = |href| format!("add(make('a', {{ id: 'go', href: '{href}' }}, 'Go'))");
    let cases = [("?page=2", "/echo", "page=2&"), (" echo#end ", "/dogs", ""), ("", "/echo", "")];
    for (href, next, query) in cases {
        browser
            .run(&format!("{HELPERS} history.pushState(null, '', '/cats/'); {}", link(href)))
            .await;
        // From elsewhere, since a mouse that is there already makes no event.
        browser.hover("#n").await;
        browser.hover("#go").await;
        browser.until("document.getElementById('go').search.includes('_tab')").await;
        browser.run(&format!("history.pushState(null, '', '{next}')")).await;
        assert_eq!(echoed(&browser, "go.click()").await, json!([format!("{query}_tab={key}"), ""]));
        browser.go(&site.url(&format!("/?_tab={key}"))).await;
    }

    let sent_twice = "history.pushState(null, '', '/cats');
        const sent = add(form({ action: '?page=2', method: 'post' }));
        sent.addEventListener('submit', (event) => event.preventDefault(), { once: true });
        sent.requestSubmit(); history.pushState(null, '', '/echo'); sent.requestSubmit()";
    let wanted = json!([format!("page=2&_tab={key}"), "action=a+b"]);
    assert_eq!(echoed(&browser, sent_twice).await, wanted);
}
