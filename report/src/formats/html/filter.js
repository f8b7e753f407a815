"use strict";
const search = document.getElementById("filter");
const boxes = [...document.querySelectorAll("nav input[type=checkbox]")];
const findings = [...document.querySelectorAll(".finding")].map(node => {
  // Neighbouring source lines and the timeline name things that the finding is not about.
  const parts = node.querySelectorAll("h2, h3, .badge, .place, .hint, .stack li, mark");
  return { node, text: [...parts].map(part => part.textContent).join(" ").toLowerCase() };
});

function filter() {
  const words = search.value.toLowerCase().split(/\s+/);
  const wanted = boxes.filter(box => box.checked).map(box => box.value);
  for (const { node, text } of findings) {
    node.hidden = !wanted.includes(node.dataset.evidence) || !words.every(word => text.includes(word));
  }
  const shown = findings.filter(({ node }) => !node.hidden).length;
  document.getElementById("shown").textContent = `${shown} of ${findings.length} shown`;
}

// A link to report.html#word opens the page already filtered.
search.value = new URLSearchParams("words=" + location.hash.slice(1)).get("words");
document.querySelector("nav").addEventListener("input", filter);
filter();
