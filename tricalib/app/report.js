// Finding, sorting and paging in the results. Without scripts the whole table shows.
"use strict";
const PAGE = 100;
const byId = (id) => document.getElementById(id);
const table = document.querySelector("#results table");

if (table) {
  const body = table.tBodies[0];
  const headings = [...table.tHead.rows[0].cells];
  const collator = new Intl.Collator(undefined, { numeric: true });
  const rows = [...body.rows].map((element) => {
    const cells = [...element.cells].map((cell) => cell.textContent.trim());
    return { element, cells, words: [cells[0], cells[1], cells.at(-1)].join("\n").toLowerCase() };
  });
  let page = 0;

  const show = () => {
    const wanted = byId("find").value.trim().toLowerCase();
    const kind = byId("which").value;
    const first = page * PAGE;
    let count = 0;
    for (const { element, words } of rows) {
      element.hidden = !words.includes(wanted) || (kind && !element.classList.contains(kind));
      element.classList.toggle("other-page", count < first || count >= first + PAGE);
      count += !element.hidden;
    }
    const range = count > PAGE ? `${first + 1} to ${Math.min(first + PAGE, count)} of ` : "";
    const whole = count < rows.length ? `, out of ${rows.length}` : "";
    byId("count").textContent = `${range}${count} result${count === 1 ? "" : "s"}${whole}`;
    byId("previous").hidden = byId("next").hidden = count <= PAGE;
    byId("previous").disabled = page === 0;
    byId("next").disabled = first + PAGE >= count;
  };
  const turnTo = (number) => {
    page = number;
    show();
  };

  const sortBy = (heading, column) => {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of headings) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    // A missing number goes last in both directions.
    const numbers = (a, b) => isNaN(a) - isNaN(b) || sign * (a - b) || 0;
    const words = (a, b) => sign * collator.compare(a, b);
    const compare = heading.classList.contains("n") ? numbers : words;
    rows.sort((a, b) => compare(a.cells[column], b.cells[column]));
    body.replaceChildren();
    for (const { element } of rows) body.append(element);
    turnTo(0);
  };

  headings.forEach((heading, column) => {
    const button = document.createElement("button");
    button.append(...heading.childNodes);
    button.addEventListener("click", () => sortBy(heading, column));
    heading.append(button);
  });
  byId("find").addEventListener("input", () => turnTo(0));
  byId("which").addEventListener("change", () => turnTo(0));
  byId("previous").addEventListener("click", () => turnTo(page - 1));
  byId("next").addEventListener("click", () => turnTo(page + 1));
  byId("controls").hidden = false;
  show();
}

// Paper cannot be unfolded.
addEventListener("beforeprint", () => {
  for (const details of document.querySelectorAll("details")) details.open = true;
});
