//! What the shop and the admin area both have: a cart and a login, in a child of their own.

use std::{collections::BTreeMap, error::Error};

use actix_subsession::{
    ErrorKind, Session, Sessions, Tab,
    auth::{Auth, Credentials, Identity, Remember, Require, ReturnTo, Rules, Subject},
};
use actix_web::{
    HttpRequest, HttpResponse, Result,
    error::ErrorBadRequest,
    get,
    http::StatusCode,
    post, routes,
    web::{Data, Form, ServiceConfig},
};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::{
    accounts::Accounts,
    html::{self, escape},
    live,
};

type Cart = BTreeMap<String, u32>;

pub(crate) struct Site {
    /// The child's key, the realm's name and the first segment of the path.
    pub(crate) key: &'static str,
    pub(crate) auth: Auth,
    title: &'static str,
    goods: [&'static str; 3],
    accounts: [&'static str; 2],
    links: &'static str,
}

impl Site {
    pub(crate) fn shop(sessions: &Sessions) -> Result<Self, Box<dyn Error>> {
        let (key, accounts) = ("shop", ["customer", "manager"]);
        let (auth, goods) = (auth(sessions, key, &accounts)?, ["Tea", "Coffee", "Cake"]);
        Ok(Self { key, auth, title: "Shop", goods, accounts, links: "" })
    }

    pub(crate) fn admin(sessions: &Sessions) -> Result<Self, Box<dyn Error>> {
        let (key, accounts) = ("admin", ["clerk", "manager"]);
        let (auth, goods) = (auth(sessions, key, &accounts)?, ["Paper", "Toner", "Boxes"]);
        let links = r#"<a href="/admin/report">Report</a><a href="/admin/sessions">Inspector</a>"#;
        Ok(Self { key, auth, title: "Admin", goods, accounts, links })
    }

    /// Adds the rules for [`routes`] to a site's own. A path that has no rule is refused.
    pub(crate) fn common_rules(&self, own: Rules) -> Rules {
        let path = |rest| format!("/{}{rest}", self.key);
        let public = ["", "/", "/cart", "/login", "/logout", "/live"].map(path);
        (public.iter().fold(own, |rules, path| rules.path(path, Require::anonymous())))
            .path(&path("/me"), Require::authenticated_or_remembered())
            .path(&path("/**"), Require::authenticated())
    }

    pub(crate) async fn card(&self, subject: &Subject, tab: &Tab) -> Result<String> {
        let Self { key, title, links, .. } = self;
        let cart: Cart = subject.session().get("cart").await?.unwrap_or_default();
        let row = |item: &str| {
            let count = cart.get(item).copied().unwrap_or(0);
            format!(
                r#"<li>{item} <b data-item="{item}" data-count="{count}">{count}</b>
                <button name="item" value="{item}" aria-label="Add {item}">Add</button></li>"#
            )
        };
        let (rows, add) = (self.goods.map(row).concat(), tab.link(&format!("/{key}/cart")));
        let account = match subject.identity().await? {
            Some(identity) => self.account(&identity, tab),
            None => self.login_form(&tab.link(&format!("/{key}/login"))),
        };
        let status = live::status(subject.session(), key).await?;
        Ok(format!(
            r#"<section id="{key}" class="card {key}">
              <header><h2>{title}</h2><code>{key}</code><nav>{links}</nav></header>
              <form method="post" action="{add}"><ul class="rows">{rows}</ul></form>
              {account}{status}
            </section>"#
        ))
    }

    fn account(&self, identity: &Identity, tab: &Tab) -> String {
        let name = escape(identity.principal().name());
        let how = if identity.is_remembered() { "Remembered" } else { "Logged in" };
        let [out, others] =
            ["logout", "logout-others"].map(|path| tab.link(&format!("/{}/{path}", self.key)));
        format!(
            r#"<form class="account" method="post" action="{out}">
              <p>{how} as <b>{name}</b></p>
              <button class="logout">Log out</button>
              <button formaction="{others}">Log out elsewhere</button>
            </form>"#
        )
    }

    fn login_form(&self, action: &str) -> String {
        let (action, [one, other]) = (escape(action), self.accounts);
        format!(
            r#"<form class="login" method="post" action="{action}">
              <input name="account" placeholder="Account" aria-label="Account" required
                autocomplete="username">
              <input name="password" placeholder="Password" aria-label="Password" required
                type="password" autocomplete="current-password">
              <label><input name="remember" type="checkbox"> Remember me</label>
              <button class="primary">Log in</button>
              <small>Try <b>{one}</b> or <b>{other}</b>. The password is the name.</small>
            </form>"#
        )
    }

    /// Its form posts to the page's own URL, which says where to return to.
    fn login_page(&self, request: &HttpRequest, notice: &str) -> HttpResponse {
        let Self { key, title, .. } = self;
        let form = self.login_form(&format!("?{}", request.query_string()));
        html::single(&format!(
            r#"<section id="{key}" class="card {key}">
              <header><h2>Log in to {title}</h2></header>{notice}{form}
            </section>"#
        ))
    }
}

fn auth(sessions: &Sessions, key: &str, accounts: &[&'static str]) -> Result<Auth, Box<dyn Error>> {
    let builder = Auth::builder(sessions).realm(key, Accounts::named(accounts)?);
    Ok(builder.login_page(format!("/{key}/login")).build()?)
}

pub(crate) fn routes(config: &mut ServiceConfig) {
    config.service((home, show_cart, add_to_cart, live::socket));
    config.service((ask_for_login, login, me, logout, logout_others));
}

#[routes]
#[get("")]
#[get("/")]
async fn home(site: Data<Site>, subject: Subject, tab: Tab) -> Result<HttpResponse> {
    Ok(html::single(&site.card(&subject, &tab).await?))
}

#[get("/cart")]
async fn show_cart(request: HttpRequest, session: Session, tab: Tab) -> Result<HttpResponse> {
    let cart: Cart = session.get("cart").await?.unwrap_or_default();
    Ok(html::answer(&request, &tab, "/", cart))
}

#[derive(Deserialize)]
struct Purchase {
    item: String,
}

#[post("/cart")]
async fn add_to_cart(
    request: HttpRequest,
    site: Data<Site>,
    subject: Subject,
    tab: Tab,
    Form(Purchase { item }): Form<Purchase>,
) -> Result<HttpResponse> {
    if !site.goods.contains(&item.as_str()) {
        return Err(ErrorBadRequest(format!("`item` must be one of {}", site.goods.join(", "))));
    }
    // No rule has looked at the login. Asking ties the cart to a remembered one, to end with it.
    subject.identity().await?;
    let cart = subject.session().update("cart", move |cart: Option<Cart>| {
        let mut cart = cart.unwrap_or_default();
        *cart.entry(item.clone()).or_default() += 1;
        cart
    });
    Ok(html::answer(&request, &tab, "/", cart.await?))
}

#[get("/login")]
async fn ask_for_login(request: HttpRequest, site: Data<Site>) -> HttpResponse {
    site.login_page(&request, "")
}

#[derive(Deserialize)]
struct Login {
    account: String,
    password: String,
    remember: Option<String>,
}

#[post("/login")]
async fn login(
    request: HttpRequest,
    site: Data<Site>,
    subject: Subject,
    tab: Tab,
    back: ReturnTo,
    Form(form): Form<Login>,
) -> Result<HttpResponse> {
    let remember = match form.remember.as_deref() {
        None | Some("" | "0" | "false" | "no" | "off") => Remember::No,
        Some(_) => Remember::Yes,
    };
    match subject.login(Credentials::new(form.account, form.password), remember).await {
        Ok(identity) => {
            Ok(html::answer(&request, &tab, back.target().unwrap_or("/"), describe(&identity)))
        }
        Err(error) if error.kind() == ErrorKind::Unauthenticated && html::is_wanted(&request) => {
            let notice = r#"<p class="problem" role="alert">Wrong account or password.</p>"#;
            let mut page = site.login_page(&request, notice);
            *page.status_mut() = StatusCode::UNAUTHORIZED;
            Ok(page)
        }
        Err(error) => Err(error.into()),
    }
}

fn describe(identity: &Identity) -> Value {
    json!({ "account": identity.principal().name() })
}

#[get("/me")]
async fn me(request: HttpRequest, subject: Subject, tab: Tab) -> Result<HttpResponse> {
    let identity = match subject.identity().await? {
        Some(identity) => identity,
        // Revoked since the rule let it in, so this gives the 401.
        None => subject.require_authenticated().await?,
    };
    Ok(html::answer(&request, &tab, "/", describe(&identity)))
}

#[post("/logout")]
async fn logout(request: HttpRequest, subject: Subject, tab: Tab) -> Result<HttpResponse> {
    subject.logout().await?;
    Ok(html::answer(&request, &tab, "/", json!({ "account": null })))
}

#[post("/logout-others")]
async fn logout_others(request: HttpRequest, subject: Subject, tab: Tab) -> Result<HttpResponse> {
    let revoked = subject.revoke_others().await?;
    Ok(html::answer(&request, &tab, "/", json!({ "revoked": revoked })))
}
