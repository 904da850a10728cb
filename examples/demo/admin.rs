//! What only the admin area has: a report and the inspector, each behind a permission.

use actix_subsession::{
    Inspector, InspectorAction, Sessions,
    auth::{Require, Rules, Subject},
};
use actix_web::{HttpRequest, HttpResponse, get};

use crate::html;

pub(crate) fn rules() -> Rules {
    Rules::new()
        .path("/admin/report", Require::authenticated().permission("report:read"))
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
        </section>"#
    ))
}
