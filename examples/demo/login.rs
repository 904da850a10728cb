//! Logging in, with a second factor for the account that has one, and logging out.

use actix_subsession::{
    ErrorKind, FlashLevel, Tab,
    auth::{Credentials, CurrentUser, Identity, LoginStep, Remember, ReturnTo, Subject},
};
use actix_web::{
    HttpRequest, HttpResponse, Result, get,
    http::StatusCode,
    post,
    web::{Data, Form, ServiceConfig},
};
use serde::Deserialize;
use serde_json::{Value, json};
use totp_rs::{Builder, Secret, Totp};

use crate::{
    accounts::User,
    html::{self, escape},
    site::Site,
};

/// A real app keeps a random secret for each account, and refuses a code that was used before.
const DEMO_SECRET: &str = "JBSWY3DPEHPK3PXPJBSWY3DPEHPK3PXP";

pub(crate) fn routes(config: &mut ServiceConfig) {
    config.service((ask_for_login, login, ask_for_code, check_code, me, logout));
}

pub(crate) fn form(site: &Site, action: &str) -> String {
    let (action, accounts) = (escape(action), site.accounts.join("</b> or <b>"));
    format!(
        r#"<form class="login" method="post" action="{action}">
          <input name="account" placeholder="Account" aria-label="Account" required
            autocomplete="username">
          <input name="password" placeholder="Password" aria-label="Password" required
            type="password" autocomplete="current-password">
          <label><input name="remember" type="checkbox"> Remember me</label>
          <button class="primary">Log in</button>
          <small>Try <b>{accounts}</b>. The password is the name.</small>
        </form>"#
    )
}

/// Its form posts to the page's own URL, which says where to return to.
fn login_page(site: &Site, request: &HttpRequest, notice: &str) -> HttpResponse {
    let form = form(site, &format!("?{}", request.query_string()));
    site.page(&format!("Log in to {}", site.title), &format!("{notice}{form}"))
}

fn refusal(mut page: HttpResponse) -> HttpResponse {
    *page.status_mut() = StatusCode::UNAUTHORIZED;
    page
}

fn describe(identity: &Identity) -> Value {
    json!({ "account": identity.principal().name() })
}

#[get("/login")]
async fn ask_for_login(
    request: HttpRequest,
    site: Data<Site>,
    subject: Subject,
) -> Result<HttpResponse> {
    Ok(login_page(&site, &request, &html::flashes(subject.session()).await?))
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
    let credentials = Credentials::new(form.account, form.password);
    match subject.begin_login(credentials, remember, back.target()).await {
        Ok(LoginStep::LoggedIn(identity)) => {
            Ok(html::answer(&request, &tab, back.target().unwrap_or("/"), describe(&identity)))
        }
        Ok(_) if html::is_wanted(&request) => Ok(tab.redirect(&site.link(&tab, "code"))),
        Ok(_) => Ok(HttpResponse::Accepted().json(json!({ "pending": "code" }))),
        Err(error) if error.kind() == ErrorKind::Unauthenticated && html::is_wanted(&request) => {
            Ok(refusal(login_page(&site, &request, &html::problem("Wrong account or password."))))
        }
        Err(error) => Err(error.into()),
    }
}

/// RFC 6238 with the usual SHA-1, 6 digits and 30 seconds.
fn totp() -> Totp {
    let secret = Secret::try_from_base32(DEMO_SECRET).expect("the secret is in base 32");
    Builder::new().with_secret(secret).build().expect("the secret has 160 bits")
}

fn code_page(site: &Site, notice: &str) -> HttpResponse {
    let code = totp().generate_current();
    let form = format!(
        r#"{notice}<form class="step" method="post">
          <label for="code">The code from your authenticator app</label>
          <input id="code" name="code" inputmode="numeric" autocomplete="one-time-code" required>
          <button class="primary">Continue</button>
        </form>
        <small>This is a demo, so here it is: <b id="current-code">{code}</b></small>"#
    );
    site.page("One more step", &form)
}

#[get("/code")]
async fn ask_for_code(site: Data<Site>, subject: Subject, tab: Tab) -> Result<HttpResponse> {
    Ok(match subject.pending_principal().await? {
        Some(_) => code_page(&site, ""),
        None => tab.redirect(&site.link(&tab, "login")),
    })
}

#[derive(Deserialize)]
struct Code {
    code: String,
}

#[post("/code")]
async fn check_code(
    request: HttpRequest,
    site: Data<Site>,
    subject: Subject,
    tab: Tab,
    Form(Code { code }): Form<Code>,
) -> Result<HttpResponse> {
    let attempt = subject.attempt_second_factor().await?;
    let is_right = totp().check_current(&code.replace(' ', "")).is_some();
    let page = attempt.return_to().unwrap_or("/".into());
    match attempt.finish(is_right).await {
        Ok(identity) => Ok(html::answer(&request, &tab, &page, describe(&identity))),
        Err(_)
            if !is_right
                && html::is_wanted(&request)
                && subject.pending_principal().await?.is_some() =>
        {
            Ok(refusal(code_page(&site, &html::problem("That code is wrong."))))
        }
        Err(error) => Err(error.into()),
    }
}

#[get("/me")]
async fn me(request: HttpRequest, user: CurrentUser<User>, tab: Tab) -> HttpResponse {
    html::answer(&request, &tab, "/", json!({ "account": user.name }))
}

#[post("/logout")]
async fn logout(request: HttpRequest, subject: Subject, tab: Tab) -> Result<HttpResponse> {
    subject.logout().await?;
    html::tell(&request, &subject, FlashLevel::Info, "You are logged out.").await?;
    Ok(html::answer(&request, &tab, "/", json!({ "account": null })))
}
