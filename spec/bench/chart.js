import { whole } from './harness.js';

const [WIDTH, ROW, TOP] = [840, 30, 56];
const xOf = (ratio) => 420 + 170 * Math.log10(ratio);

/** Bars on a log scale: our speed as a multiple of the fastest rival's. */
export function drawChart(rows) {
  const bottom = TOP + ROW * rows.length;
  const grid = [0.3, 1, 3, 10, 30, 100].map(
    (ratio) =>
      `<path d="M${xOf(ratio).toFixed(1)} ${TOP - 6}V${bottom}" stroke="${ratio === 1 ? '#444' : '#ddd'}"/>` +
      `<text x="${xOf(ratio).toFixed(1)}" y="${bottom + 18}" text-anchor="middle" fill="#555">${ratio}×</text>`,
  );
  const bars = rows.map(({ title, ratios: { rival } }, row) => {
    const y = TOP + ROW * row;
    const [left, right] = [xOf(Math.min(1, rival)), xOf(Math.max(1, rival))];
    return (
      `<text x="12" y="${y + 15}">${title.replaceAll('`', '')}</text>` +
      `<rect x="${left.toFixed(1)}" y="${y}" width="${(right - left).toFixed(1)}" height="20" fill="${rival < 1 ? '#c4553a' : '#2a7ab0'}"/>` +
      `<text x="${(right + 6).toFixed(1)}" y="${y + 15}" font-weight="bold">${whole(rival)}×</text>`
    );
  });
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${bottom + 30}" font-family="sans-serif" font-size="13">`,
    '<rect width="100%" height="100%" fill="#fff"/>',
    '<text x="12" y="28" font-size="15" font-weight="bold">Speed against the fastest of tinypool, workerpool and jest-worker (log scale)</text>',
    ...grid,
    ...bars,
    '</svg>\n',
  ].join('\n');
}
