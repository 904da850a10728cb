//! What the shop and the admin area both have: a cart and a login, in a child of their own.

use std::{collections::BTreeMap, error::Error, sync::Arc};

use std::time::Duration;

use actix_subsession::{
    Session, Sessions, Tab,
    auth::{Auth, Identity, Require, Rules, Subject},
};
use actix_web::{
    HttpRequest, HttpResponse, Result,
    error::ErrorBadRequest,
    get, post, routes,
    web::{Data, Form, ServiceConfig},
};
use serde::Deserialize;

use crate::{
    accounts::Accounts,
    devices,
    html::{self, escape},
    live, login,
};

type Cart = BTreeMap<String, u32>;

pub(crate) struct Site {
    /// The child's key, the realm's name and the first segment of the path.
    pub(crate) key: &'static str,
    pub(crate) auth: Auth,
    pub(crate) realm: Arc<Accounts>,
    pub(crate) title: &'static str,
    pub(crate) accounts: &'static [&'static str],
    goods: [&'static str; 3],
    links: &'static str,
}

impl Site {
    pub(crate) fn shop(sessions: &Sessions) -> Result<Self, Box<dyn Error>> {
        let (key, accounts) = ("shop", &["customer", "manager"]);
        let ((auth, realm), goods) = (auth(sessions, key, accounts)?, ["Tea", "Coffee", "Cake"]);
        Ok(Self { key, auth, realm, title: "Shop", accounts, goods, links: "" })
    }

    pub(crate) fn admin(sessions: &Sessions) -> Result<Self, Box<dyn Error>> {
        let (key, accounts) = ("admin", &["clerk", "manager", "auditor"]);
        let ((auth, realm), goods) = (auth(sessions, key, accounts)?, ["Paper", "Toner", "Boxes"]);
        let links = r#"<a href="/admin/report">Report</a><a href="/admin/audit">Audit</a>
            <a href="/admin/sessions">Inspector</a>"#;
        Ok(Self { key, auth, realm, title: "Admin", accounts, goods, links })
    }

    /// The URL of one of the site's routes, in the same tab.
    pub(crate) fn link(&self, tab: &Tab, route: &str) -> String {
        tab.link(&format!("/{}/{route}", self.key))
    }

    /// A page with one card of this site.
    pub(crate) fn page(&self, heading: &str, content: &str) -> HttpResponse {
        let key = self.key;
        html::single(&format!(
            r#"<section id="{key}" class="card {key}"><header><h2>{heading}</h2></header>{content}</section>"#
        ))
    }

    /// Adds the rules for [`routes`] to a site's own. A path that has no rule is refused.
    pub(crate) fn common_rules(&self, own: Rules) -> Rules {
        let path = |rest| format!("/{}{rest}", self.key);
        let public = ["", "/", "/cart", "/login", "/code", "/logout", "/live"].map(path);
        (public.iter().fold(own, |rules, path| rules.path(path, Require::anonymous())))
            .path(&path("/me"), Require::authenticated_or_remembered())
            // An API token is never a recent login.
            .path(&path("/password"), Require::authenticated().within(Duration::from_secs(900)))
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
        let (rows, add) = (self.goods.map(row).concat(), self.link(tab, "cart"));
        let account = match subject.identity().await? {
            Some(identity) => self.account(&identity, tab),
            None => login::form(self, &self.link(tab, "login")),
        };
        let flashes = html::flashes(subject.session()).await?;
        let status = live::status(subject.session(), key).await?;
        Ok(format!(
            r#"<section id="{key}" class="card {key}">
              <header><h2>{title}</h2><code>{key}</code><nav>{links}</nav></header>
              <form method="post" action="{add}"><ul class="rows">{rows}</ul></form>
              {flashes}{account}{status}
            </section>"#
        ))
    }

    fn account(&self, identity: &Identity, tab: &Tab) -> String {
        let name = escape(identity.principal().name());
        let how = if identity.is_remembered() { "Remembered" } else { "Logged in" };
        let [out, others, devices] =
            ["logout", "logout-others", "devices"].map(|it| self.link(tab, it));
        format!(
            r#"<form class="account" method="post" action="{out}">
              <p>{how} as <b>{name}</b> · <a href="{devices}">Devices</a></p>
              <button class="logout">Log out</button>
              <button formaction="{others}">Log out elsewhere</button>
            </form>"#
        )
    }
}

fn auth(
    sessions: &Sessions,
    key: &str,
    accounts: &[&str],
) -> Result<(Auth, Arc<Accounts>), Box<dyn Error>> {
    let realm = Arc::new(Accounts::named(accounts)?);
    let builder = Auth::builder(sessions).realm(key, realm.clone());
    Ok((builder.login_page(format!("/{key}/login")).build()?, realm))
}

pub(crate) fn routes(config: &mut ServiceConfig) {
    config.service((home, show_cart, add_to_cart, live::socket));
    config.configure(login::routes).configure(devices::routes);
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
