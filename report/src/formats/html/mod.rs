//! One page that needs no network. It is complete without its script, which only filters the list.

mod lanes;
mod markup;

use std::io::{self, Write};

use librace_trace::Frame;

use self::markup::{escaped, sentence};
use super::explain::{self, Passage};
use super::fold::{is_foreign, readers_frame};
use super::style::Style;
use super::words;
use crate::findings::{Evidence, Exploration, Finding, Kind, Outcome};
use crate::suppressions::rule_for;
use crate::symbols::Sources;

/// Lines of source on each side of an access.
const CONTEXT: u32 = 3;

struct Page<'a> {
    out: &'a mut dyn Write,
    style: Style<'a>,
    sources: Sources,
}

impl Page<'_> {
    /// A trace carries only the line itself. Its neighbours are shown if the file still has that line there.
    fn excerpt(&mut self, frame: &Frame) -> io::Result<()> {
        let (Some(file), Some(line), Some(source)) = (&frame.file, frame.line, &frame.source) else {
            return Ok(());
        };
        let is_current = self.sources.line(file, line).as_ref() == Some(source);
        write!(self.out, "<pre class=source>")?;
        for number in line.saturating_sub(CONTEXT)..=line.saturating_add(CONTEXT) {
            let (tag, text) = match number == line {
                true => ("mark", Some(source.clone())),
                false => ("span", self.sources.line(file, number).filter(|_| is_current)),
            };
            if let Some(text) = text {
                write!(self.out, "<{tag}><i>{number}</i>{}</{tag}>", escaped(&text.replace('\t', "    ")))?;
            }
        }
        writeln!(self.out, "</pre>")
    }

    fn passage(&mut self, passage: &Passage) -> io::Result<()> {
        writeln!(self.out, "<h3>{}</h3>", sentence(&passage.heading))?;
        let Some(own) = readers_frame(passage.stack) else { return Ok(()) };
        writeln!(self.out, "<p class=place>{}</p>", escaped(&self.style.frame(own)))?;
        self.excerpt(own)?;
        if passage.stack.len() == 1 {
            return Ok(());
        }
        write!(
            self.out,
            "<details><summary>{} frames</summary><ol class=stack start=0>",
            passage.stack.len()
        )?;
        for frame in passage.stack {
            let class = if is_foreign(frame) { " class=library" } else { "" };
            write!(self.out, "<li{class}>{}</li>", escaped(&self.style.frame(frame)))?;
        }
        writeln!(self.out, "</ol></details>")
    }

    fn timelines(&mut self, finding: &Finding) -> io::Result<()> {
        let witness = lanes::witness(finding);
        let observed = if finding.evidence == Evidence::Confirmed {
            "Held at once in a rerun"
        } else {
            "Observed order"
        };
        writeln!(self.out, "<div class=timelines>")?;
        for (title, timeline) in [(observed, &lanes::observed(finding)), ("Witness", &witness)] {
            if !timeline.moments.is_empty() {
                writeln!(self.out, "<figure><figcaption>{title}</figcaption>")?;
                lanes::draw(self.out, timeline, finding)?;
                if timeline.truncated {
                    writeln!(
                        self.out,
                        "<p class=place>The events around the first access were too old to be kept.</p>"
                    )?;
                }
                writeln!(self.out, "</figure>")?;
            }
        }
        writeln!(self.out, "</div>")?;
        let steps = explain::steps(finding, self.style);
        if !steps.is_empty() {
            let items: String = steps.iter().map(|step| format!("<li>{}</li>", sentence(step))).collect();
            writeln!(self.out, "<ol class=schedule>{items}</ol>")?;
        }
        explain::witness(finding).map_or(Ok(()), |witness| writeln!(self.out, "<p>{}</p>", escaped(&witness)))
    }

    fn story(&mut self, exploration: &Exploration, finding: &Finding) -> io::Result<()> {
        for (heading, sentences) in explain::story(exploration, self.style) {
            let items: String = sentences.iter().map(|text| format!("<li>{}</li>", sentence(text))).collect();
            writeln!(self.out, "<h3>{}</h3><ol class=schedule>{items}</ol>", sentence(&heading))?;
        }
        if exploration.story.is_empty() {
            return Ok(());
        }
        writeln!(self.out, "<div class=timelines><figure><figcaption>Turns</figcaption>")?;
        lanes::draw(self.out, &lanes::story(&exploration.story), finding)?;
        writeln!(self.out, "</figure></div>")
    }

    fn finding(&mut self, finding: &Finding, is_open: bool) -> io::Result<()> {
        let evidence = finding.evidence.name();
        let frames = finding.accesses.iter().filter_map(|access| access.own_frame());
        let places: Vec<String> = frames.map(|frame| self.style.line_of(frame)).collect();
        let tags = [
            words::doubt(finding),
            finding.kind.is_advisory().then_some("advisory"),
            finding.in_baseline.then_some("in the baseline"),
        ];
        let tags: String =
            tags.iter().flatten().map(|tag| format!(" <span class=badge>{tag}</span>")).collect();
        writeln!(
            self.out,
            "<details class=finding data-evidence={evidence}{}><summary><span class=\"badge {evidence}\">{evidence}</span> \
             <h2>{}</h2>{tags} <span class=place>{}</span></summary>\n<p>{}.</p>",
            if is_open { " open" } else { "" },
            sentence(&words::title(finding)),
            escaped(&places.join(" · ")),
            explain::evidence(finding),
        )?;
        for hint in explain::hints(finding, self.style) {
            writeln!(self.out, "<p class=hint>{}</p>", sentence(&hint))?;
        }
        writeln!(self.out, "<div class=sides>")?;
        for index in 0..finding.accesses.len() {
            writeln!(self.out, "<section>")?;
            explain::access(finding, index).iter().try_for_each(|passage| self.passage(passage))?;
            writeln!(self.out, "</section>")?;
        }
        writeln!(self.out, "</div>")?;
        // These have one event, or a story of their own.
        if !finding.kind.is_advisory() && !matches!(finding.kind, Kind::Failure | Kind::Hang) {
            self.timelines(finding)?;
        }
        writeln!(self.out, "<details><summary>Origins and suppression</summary>")?;
        explain::origins(finding).iter().try_for_each(|passage| self.passage(passage))?;
        if let Some(rule) = rule_for(finding) {
            writeln!(self.out, "<p>To suppress it: <code>{}</code></p>", escaped(&rule))?;
        }
        writeln!(
            self.out,
            "<p class=place>Found by {}</p></details></details>",
            escaped(&finding.detectors.join(", "))
        )
    }
}

pub fn finish(out: &mut dyn Write, outcome: &Outcome, style: Style) -> io::Result<()> {
    /// More than this many open findings make the list hard to scan.
    const OPEN: usize = 3;
    let mut findings: Vec<_> =
        outcome.findings.iter().filter(|finding| style.policy.would_list(finding)).collect();
    findings.sort_by_key(|finding| {
        (finding.in_baseline, finding.kind.is_advisory(), std::cmp::Reverse(finding.evidence))
    });
    write!(
        out,
        "{}<style>\n{}</style>\n<body>\n<h1>librace report</h1>\n",
        include_str!("head.html"),
        include_str!("page.css")
    )?;
    for line in outcome.gaps.iter().chain(&style.closing_lines(outcome)) {
        writeln!(out, "<p class=summary>{}</p>", sentence(line))?;
    }
    writeln!(
        out,
        "<nav><input type=search id=filter aria-label=Filter placeholder=\"Filter by variable, function, file or lock\">"
    )?;
    for evidence in Evidence::ALL.into_iter().rev() {
        let (name, count) =
            (evidence.name(), findings.iter().filter(|finding| finding.evidence == evidence).count());
        if count != 0 {
            writeln!(out, "<label><input type=checkbox value={name} checked> {name} ({count})</label>")?;
        }
    }
    writeln!(out, "<output id=shown></output></nav>\n<main>")?;
    let mut page = Page { out, style, sources: Sources::default() };
    findings.iter().enumerate().try_for_each(|(index, finding)| page.finding(finding, index < OPEN))?;
    outcome
        .exploration
        .iter()
        .zip(findings.first())
        .try_for_each(|(exploration, first)| page.story(exploration, first))?;
    writeln!(page.out, "</main>\n<script>\n{}</script>\n</body>\n</html>", include_str!("filter.js"))
}
