/** Words both models' accuracy for summaries and reports. */

import type { Accuracy } from '../common/api/measures.js';
import { formatCount, formatPercent } from '../common/format.js';

/** Formats a value of the user's own metric, whose scale is unknown. */
export const formatScore = (value: number): string => String(Number(value.toPrecision(5)));

/** Formats a drop as the change that it is: a drop of 0.4 is "-0.40". */
const formatChange = (drop: number): string => `${drop > 0 ? '-' : '+'}${Math.abs(drop).toFixed(2)}`;

/** Describes both models' accuracy and the change between them, in one line, and for a detector its mAP50 in a second. */
export function describeAccuracy({ metric, fp32, int8, drop, interval, samples = 0, map50 }: Accuracy): string[] {
  if (!interval)
    return [`${formatScore(fp32)} → ${formatScore(int8)} by your metric (${drop > 0 ? '' : '+'}${formatScore(-drop)})`];
  const [lowestDrop, highestDrop] = interval;
  const evidence = `${formatCount(samples, 'labelled sample')}, 95% CI ${formatChange(highestDrop)} to ${formatChange(lowestDrop)}`;
  return [
    `${formatPercent(fp32)} → ${formatPercent(int8)} ${metric}, ${formatChange(drop)} points (${evidence})`,
    ...(map50 ? [`${formatPercent(map50.fp32)} → ${formatPercent(map50.int8)} mAP50`] : []),
  ];
}
