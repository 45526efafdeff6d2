const [WIDTH, ROW, BAR, TOP, LEFT, SCALE] = [840, 46, 17, 64, 300, 220];
const SERIES = [
  { ratio: 'overLoop', label: 'against a plain loop', fill: '#9db8cc' },
  { ratio: 'overBest', label: 'against the best other pool', fill: '#2a7ab0' },
];

/** Two bars for each real job: our speed as a multiple of the others'. */
export function drawChart(rows) {
  const bottom = TOP + ROW * rows.length;
  const grid = [0, 0.5, 1, 1.5, 2].map(
    (ratio) =>
      `<path d="M${LEFT + SCALE * ratio} ${TOP - 6}V${bottom}" stroke="${ratio === 1 ? '#444' : '#ddd'}"/>` +
      `<text x="${LEFT + SCALE * ratio}" y="${bottom + 18}" text-anchor="middle" fill="#555">${ratio}×</text>`,
  );
  const legend = SERIES.map(
    ({ label, fill }, n) =>
      `<rect x="${LEFT + 180 * n}" y="36" width="12" height="12" fill="${fill}"/><text x="${LEFT + 180 * n + 18}" y="47">${label}</text>`,
  );
  const bars = rows.flatMap((row, place) => [
    `<text x="12" y="${TOP + ROW * place + 22}">${row.title.replaceAll('`', '')}</text>`,
    ...SERIES.map(({ ratio, fill }, n) => {
      const [y, width] = [TOP + ROW * place + BAR * n, Math.round(SCALE * row[ratio])];
      return (
        `<rect x="${LEFT}" y="${y}" width="${width}" height="${BAR - 1}" fill="${fill}"/>` +
        `<text x="${LEFT + width + 6}" y="${y + 13}">${row[ratio].toFixed(2)}×</text>`
      );
    }),
  ]);
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${bottom + 30}" font-family="sans-serif" font-size="13">`,
    '<rect width="100%" height="100%" fill="#fff"/>',
    `<text x="12" y="24" font-size="15" font-weight="bold">The speed of fork-reactor on two cores, Node ${parseInt(process.versions.node)}</text>`,
    ...legend,
    ...grid,
    ...bars,
    '</svg>\n',
  ].join('\n');
}
