/** Line charts as SVG, side by side, with D3's scales and paths. */
// @ts-types="@types/d3-scale"
import { scaleLinear } from "d3-scale";
// @ts-types="@types/d3-shape"
import { line } from "d3-shape";

type Point = [step: number, value: number];

export interface Curve {
  readonly title: string;
  readonly points: readonly Point[];
}

const PANEL = { width: 420, height: 260, left: 52, right: 24, top: 40, bottom: 44 };
const COLUMNS = 2;
const COLORS = ["#2563eb", "#d9480f"];
/** Longer curves are averaged down to this, so that the file stays small. */
const MAX_POINTS = 400;
/** Up to this many, each point gets a dot. */
const MAX_DOTS = 30;

/** One panel for each curve. Every curve needs a point. */
export function plotCurves(curves: readonly Curve[]): string {
  const width = PANEL.width * Math.min(COLUMNS, curves.length);
  const height = PANEL.height * Math.ceil(curves.length / COLUMNS);
  const panels = curves.map((curve, i) => {
    const [x, y] = [i % COLUMNS * PANEL.width, Math.floor(i / COLUMNS) * PANEL.height];
    return `<g transform="translate(${x} ${y})">\n${panel(curve, COLORS[i % COLUMNS])}\n</g>`;
  });
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" ` +
    `viewBox="0 0 ${width} ${height}" font-family="sans-serif" font-size="12" fill="#374151">`,
    `<rect width="${width}" height="${height}" fill="white"/>`,
    ...panels,
    "</svg>\n",
  ].join("\n");
}

function panel(curve: Curve, color: string): string {
  const points = thin(curve.points);
  const values = points.map(([, value]) => value);
  const [left, right] = [PANEL.left, PANEL.width - PANEL.right];
  const bottom = PANEL.height - PANEL.bottom;
  const x = scaleLinear([0, curve.points.at(-1)![0]], [left, right]);
  const y = scaleLinear([Math.min(...values), Math.max(...values)], [bottom, PANEL.top]).nice(5);
  const path = line<Point>(([step]) => x(step), ([, value]) => y(value)).digits(1)(points);
  const label = (at: number[], anchor: string, text: string, style = ""): string =>
    `<text x="${at[0].toFixed(1)}" y="${at[1].toFixed(1)}" text-anchor="${anchor}"${style}>` +
    `${text.replace(/[<>&]/g, (mark) => `&#${mark.charCodeAt(0)};`)}</text>`;
  const flat = y.domain()[0] === y.domain()[1];
  const yText = flat ? (value: number): string => value.toPrecision(3) : y.tickFormat(5);
  return [
    label([left, 22], "start", curve.title, ' font-size="14" font-weight="bold"'),
    ...y.ticks(5).flatMap((value) => [
      `<path d="M${left} ${y(value).toFixed(1)}H${right}" stroke="#e5e7eb"/>`,
      label([left - 8, y(value) + 4], "end", yText(value)),
    ]),
    ...x.ticks(5).filter(Number.isInteger).map((step) =>
      label([x(step), bottom + 18], "middle", step.toLocaleString("en"))
    ),
    label([(left + right) / 2, bottom + 35], "middle", "step"),
    `<path d="${path}" fill="none" stroke="${color}" stroke-width="1.5" stroke-linejoin="round"/>`,
    ...(points.length > MAX_DOTS ? [] : points).map(([step, value]) =>
      `<circle cx="${x(step).toFixed(1)}" cy="${y(value).toFixed(1)}" r="3" fill="${color}"/>`
    ),
  ].join("\n");
}

function thin(points: readonly Point[]): Point[] {
  const size = Math.ceil(points.length / MAX_POINTS);
  return Array.from({ length: Math.ceil(points.length / size) }, (_, i) => {
    const group = points.slice(i * size, (i + 1) * size);
    const mean = (axis: 0 | 1): number => group.reduce((sum, p) => sum + p[axis], 0) / group.length;
    return [mean(0), mean(1)];
  });
}
