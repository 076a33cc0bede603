// The tables to sort and filter. Cells are strings and enter the page only as text.
"use strict";
const collator = new Intl.Collator("en", { numeric: true });

// The ids of a table's elements share a prefix.
function setUp(prefix, pageRows) {
  const byId = (id) => document.getElementById(prefix + id);
  const data = JSON.parse(byId("data").textContent);
  const heads = [...byId("table").tHead.rows[0].cells];
  let sorted = data.rows, shown = [], start = 0;

  function draw() {
    const body = byId("table").tBodies[0];
    body.replaceChildren();
    for (const row of shown.slice(start, start + pageRows)) {
      const line = body.insertRow();
      row.forEach((text, column) => {
        let cell = line.insertCell();
        if (data.numeric[column]) cell.className = "number";
        if (column === 1 && data.links[row[0]]) {
          cell = cell.appendChild(document.createElement("a"));
          cell.href = data.links[row[0]];
        }
        cell.textContent = text;
      });
    }
    const last = Math.min(start + pageRows, shown.length);
    const [from, to, all] = [start + 1, last, shown.length].map((n) => n.toLocaleString("en"));
    byId("position").textContent = shown.length ? `${from}–${to} of ${all}` : "No rows";
    byId("previous").disabled = start === 0;
    byId("next").disabled = last === shown.length;
  }

  function choose() {
    const statuses = data.holds[byId("list").value], words = byId("filter").value.trim().toLowerCase();
    const found = (text, column) => !data.numeric[column] && text.toLowerCase().includes(words);
    shown = sorted.filter(
      (row) => (!statuses || statuses.includes(row[data.status])) && (!words || row.some(found)),
    );
    start = 0;
    draw();
  }

  function sort(column) {
    const sign = heads[column].ariaSort === "ascending" ? -1 : 1;
    const compare = data.numeric[column] ? (a, b) => parseFloat(a) - parseFloat(b) : collator.compare;
    // Blank cells go last in both directions, and ties stay in order of rank.
    sorted = [...data.rows].sort(({ [column]: a }, { [column]: b }) =>
      a === "" || b === "" ? (a === "") - (b === "") : sign * compare(a, b),
    );
    for (const head of heads) head.ariaSort = null;
    heads[column].ariaSort = sign > 0 ? "ascending" : "descending";
    choose();
  }

  heads.forEach((head, column) => head.addEventListener("click", () => sort(column)));
  byId("list").addEventListener("change", choose);
  byId("filter").addEventListener("input", choose);
  for (const [id, step] of [["previous", -pageRows], ["next", pageRows]]) {
    byId(id).addEventListener("click", () => { start += step; draw(); });
  }
  if (data.ranked) choose(); else sort(0);
}

for (const { dataset } of document.querySelectorAll("table[data-rows]")) {
  setUp(dataset.prefix, Number(dataset.rows));
}
