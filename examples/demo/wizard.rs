//! A wizard whose answers belong to one browser tab. Nothing here knows of tabs but the redirect.

use actix_subsession::{Session, Tab};
use actix_web::{HttpRequest, HttpResponse, Result, get, post, web::Form};
use serde::Deserialize;

use crate::html::{self, escape};

/// Each step's label, question and example.
const STEPS: [[&str; 3]; 3] = [
    ["Where", "Where to?", "Lisbon"],
    ["When", "In which month?", "May"],
    ["How", "How will you travel?", "By train"],
];

async fn answers(session: &Session) -> Result<Vec<String>> {
    Ok(session.get("answers").await?.unwrap_or_default())
}

pub(crate) async fn card(session: &Session, tab: &Tab) -> Result<String> {
    let answers = answers(session).await?;
    let (step, action, copy) = (answers.len(), tab.link("/wizard"), tab.link("/"));
    let rows = STEPS.iter().enumerate().map(|(index, [label, ..])| match answers.get(index) {
        Some(answer) => format!(r#"<li class="done">{label} <b>{}</b></li>"#, escape(answer)),
        None => format!("<li>{label}</li>"),
    });
    let rows: String = rows.collect();
    let question = match STEPS.get(step) {
        Some([_, question, example]) => format!(
            r#"<label for="answer">{question}</label>
            <input id="answer" name="answer" placeholder="{example}" maxlength="60" required>
            <button class="primary" name="step" value="{step}">Next</button>"#
        ),
        None => "<p>The trip is planned.</p>".into(),
    };
    let back = step.checked_sub(1).map_or(String::new(), |previous| {
        format!(r#"<button class="back" form="back" name="step" value="{previous}">Back</button>"#)
    });
    let key = escape(session.key().unwrap_or_default());
    Ok(format!(
        r#"<section id="wizard" class="card wizard">
          <header><h2>Trip</h2><code data-tab-key>{key}</code></header>
          <ol class="rows">{rows}</ol>
          <form class="step" method="post" action="{action}">{question}{back}</form>
          <form id="back" method="post" action="{action}" hidden></form>
          <footer>One for each tab <a href="{copy}" target="_blank">Fork into a new tab</a></footer>
        </section>"#
    ))
}

#[get("/wizard")]
pub(crate) async fn show(request: HttpRequest, session: Session, tab: Tab) -> Result<HttpResponse> {
    Ok(html::answer(&request, &tab, "/", answers(&session).await?))
}

/// Goes back to `step`, and answers it if there is an `answer`. Sent twice, it does no more.
#[derive(Deserialize)]
struct Act {
    step: usize,
    answer: Option<String>,
}

#[post("/wizard")]
pub(crate) async fn act(
    request: HttpRequest,
    session: Session,
    tab: Tab,
    Form(Act { step, answer }): Form<Act>,
) -> Result<HttpResponse> {
    let answers = session.update("answers", move |answers: Option<Vec<String>>| {
        let mut answers = answers.unwrap_or_default();
        answers.truncate(step);
        if answers.len() == step && step < STEPS.len() {
            answers.extend(answer.clone());
        }
        answers
    });
    Ok(html::answer(&request, &tab, "/", answers.await?))
}
