// Saves the simulated table book.csv with SheetJS. Run `npm install xlsx && node save.js` in this folder.
const XLSX = require("xlsx");
const book = XLSX.readFile("book.csv", { raw: true, codepage: 65001 });
for (const [place, cell] of Object.entries(book.Sheets.Sheet1)) {
  if (/^!|^.1$/.test(place)) continue;
  if (cell.v === "") delete book.Sheets.Sheet1[place];
  else if (place[0] === "C") Object.assign(cell, { t: "n", v: Date.parse(cell.v) / 864e5 + 25569, z: "m/d/yy" });
  else if (!"AF".includes(place[0])) Object.assign(cell, { t: "n", v: Number(cell.v) });
}
XLSX.writeFile(book, "short.xlsb", { bookSST: true, compression: true });
