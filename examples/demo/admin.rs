//! What only the admin area has: a report, the inspector and ending every login, each behind a
//! permission, and an audit behind a second factor.

use std::time::Duration;

use actix_subsession::{
    FlashLevel, Inspector, InspectorAction, Sessions, Tab,
    auth::{Auth, Require, Rules, Subject},
};
use actix_web::{HttpRequest, HttpResponse, Result, get, post, web::Data};
use serde_json::json;

use crate::{html, site::Site};

pub(crate) fn rules() -> Rules {
    Rules::new()
        .path("/admin/report", Require::authenticated().permission("report:read"))
        .path(
            "/admin/audit",
            Require::authenticated().second_factor().within(Duration::from_secs(300)),
        )
        .path("/admin/logout-everybody", Require::authenticated().permission("sessions:revoke"))
        // The inspector polls, which must not keep its user logged in.
        .path("/admin/sessions", Require::authenticated().permission("sessions:read").passive())
}

pub(crate) fn inspector(sessions: &Sessions) -> Inspector {
    let inspector = sessions.inspector("/sessions", async |subject: Subject, action| {
        let needed = match action {
            InspectorAction::View => "sessions:read",
            _ => "sessions:revoke",
        };
        subject.passive().require_permission(&needed.parse()?).await?;
        Ok(())
    });
    inspector.show_values(|name| ["cart", "answers", "visits"].contains(&name))
}

#[get("/report")]
pub(crate) async fn report(request: HttpRequest, sessions: Sessions) -> HttpResponse {
    let stats = sessions.stats();
    if !html::is_wanted(&request) {
        return HttpResponse::Ok().json(stats);
    }
    let (parents, children) = (stats.parents, stats.children);
    html::single(&format!(
        r#"<section class="card admin">
          <header><h2>Report</h2><code>report:read</code></header>
          <ul class="rows">
            <li>Browsers <b>{parents}</b></li><li>Child sessions <b>{children}</b></li>
          </ul>
          <form method="post" action="/admin/logout-everybody">
            <button>Log all staff out</button>
          </form>
        </section>"#
    ))
}

#[get("/audit")]
pub(crate) async fn audit(site: Data<Site>) -> HttpResponse {
    site.page("Audit", "<p>You gave a second factor in the last five minutes.</p>")
}

#[post("/logout-everybody")]
pub(crate) async fn logout_everybody(
    request: HttpRequest,
    auth: Auth,
    subject: Subject,
    tab: Tab,
) -> Result<HttpResponse> {
    let revoked = auth.revoke_everybody().await?;
    html::tell(&request, &subject, FlashLevel::Warning, "All staff are logged out.").await?;
    Ok(html::answer(&request, &tab, "/", json!({ "revoked": revoked })))
}
