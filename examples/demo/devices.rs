//! The page of one's devices: ending logins, API tokens, and a new password.

use std::time::{Duration, SystemTime};

use actix_subsession::{
    FlashLevel, Tab,
    auth::{CurrentUser, LoginId, LoginInfo, Subject},
};
use actix_web::{
    HttpRequest, HttpResponse, Result,
    error::{ErrorBadRequest, ErrorInternalServerError},
    get,
    http::header::CACHE_CONTROL,
    post,
    web::{Data, Form, ServiceConfig},
};
use serde::Deserialize;
use serde_json::json;

use crate::{
    accounts::User,
    html::{self, escape},
    site::Site,
};

const DAY: Duration = Duration::from_secs(24 * 3600);

pub(crate) fn routes(config: &mut ServiceConfig) {
    config.service((list, revoke, logout_others, issue_token, change_password));
}

fn row(login: &LoginInfo, own: LoginId) -> String {
    let what = if login.is_token() {
        "API token"
    } else {
        browser_of(login.user_agent().unwrap_or_default())
    };
    let minutes =
        SystemTime::now().duration_since(login.last_access()).unwrap_or_default().as_secs() / 60;
    let facts = [
        (login.id() == own).then(|| "this device".into()),
        login.address().map(|address| address.to_string()),
        login.outlives_session().then(|| "remembered".into()),
        Some(if minutes == 0 { "used just now".into() } else { format!("used {minutes} min ago") }),
    ];
    let (facts, id) =
        (facts.into_iter().flatten().collect::<Vec<String>>().join(" · "), login.id());
    format!(
        r#"<li><span>{what}<small>{facts}</small></span>
        <button name="login" value="{id}" aria-label="End {what}">End</button></li>"#
    )
}

/// Each of these browsers also names those after it.
fn browser_of(agent: &str) -> &'static str {
    let known =
        [("Edg/", "Edge"), ("Firefox/", "Firefox"), ("Chrome/", "Chrome"), ("Safari/", "Safari")];
    known.iter().find(|(mark, _)| agent.contains(mark)).map_or("Another client", |(_, name)| name)
}

#[get("/devices")]
async fn list(site: Data<Site>, subject: Subject, tab: Tab) -> Result<HttpResponse> {
    let identity = subject.require_authenticated().await?;
    let logins = site.auth.logins(identity.principal()).await?;
    let rows: String = logins.iter().map(|login| row(login, identity.login_id())).collect();
    let [end, token, password] = ["revoke", "token", "password"].map(|it| site.link(&tab, it));
    let flashes = html::flashes(subject.session()).await?;
    let content = format!(
        r#"{flashes}<form method="post" action="{end}"><ul class="rows devices">{rows}</ul></form>
        <form class="token" method="post" action="{token}"><button>New API token</button></form>
        <form class="step" method="post" action="{password}">
          <label for="password">A new password ends all other logins and tokens.</label>
          <input id="password" name="password" type="password" placeholder="New password" required
            autocomplete="new-password">
          <button class="primary">Change</button>
        </form>"#
    );
    Ok(site.page(&format!("Devices of {}", escape(identity.principal().name())), &content))
}

#[derive(Deserialize)]
struct Chosen {
    login: LoginId,
}

#[post("/revoke")]
async fn revoke(
    request: HttpRequest,
    site: Data<Site>,
    subject: Subject,
    tab: Tab,
    Form(Chosen { login }): Form<Chosen>,
) -> Result<HttpResponse> {
    let identity = subject.require_authenticated().await?;
    let revoked = site.auth.revoke(identity.principal(), login).await?;
    html::tell(&request, &subject, FlashLevel::Success, "That login has ended.").await?;
    Ok(html::answer(
        &request,
        &tab,
        &site.link(&tab, "devices"),
        json!({ "revoked": u8::from(revoked) }),
    ))
}

#[post("/logout-others")]
async fn logout_others(request: HttpRequest, subject: Subject, tab: Tab) -> Result<HttpResponse> {
    let revoked = subject.revoke_others().await?;
    html::tell(&request, &subject, FlashLevel::Success, &format!("Other logins ended: {revoked}."))
        .await?;
    Ok(html::answer(&request, &tab, "/", json!({ "revoked": revoked })))
}

#[post("/token")]
async fn issue_token(
    request: HttpRequest,
    site: Data<Site>,
    subject: Subject,
    tab: Tab,
) -> Result<HttpResponse> {
    let token = subject.token().await?.idle_timeout(30 * DAY).lifetime(90 * DAY).issue().await?;
    let (secret, key, back) = (token.secret(), site.key, site.link(&tab, "devices"));
    if !html::is_wanted(&request) {
        return Ok(HttpResponse::Ok()
            .insert_header((CACHE_CONTROL, "no-store"))
            .json(json!({ "token": secret })));
    }
    let content = format!(
        r#"<p>Copy it now: the server keeps only a hash. Send it to <b>/{key}/me</b> as</p>
        <pre>Authorization: Bearer {secret}</pre><a href="{back}">Devices</a>"#
    );
    Ok(site.page("Your API token", &content))
}

/// A real app also asks for the old password.
#[derive(Deserialize)]
struct NewPassword {
    password: String,
}

#[post("/password")]
async fn change_password(
    request: HttpRequest,
    site: Data<Site>,
    subject: Subject,
    user: CurrentUser<User>,
    tab: Tab,
    Form(NewPassword { password }): Form<NewPassword>,
) -> Result<HttpResponse> {
    if password.is_empty() {
        return Err(ErrorBadRequest("`password` is empty"));
    }
    // Nothing is revoked here. The other logins end because the realm's stamp changes.
    let change = async {
        site.realm.set_password(&user.name, password).await.map_err(ErrorInternalServerError)
    };
    subject.change_account(change).await?;
    html::tell(&request, &subject, FlashLevel::Success, "Your password is changed.").await?;
    Ok(html::answer(&request, &tab, &site.link(&tab, "devices"), json!({ "account": user.name })))
}
