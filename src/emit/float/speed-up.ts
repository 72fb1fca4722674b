import type { Graph } from '../../graph/graph.js';
import type { Node } from '../../graph/node.js';
import { repeatSharedRow } from './repeat-shared-row.js';
import { resizeChannelsLast } from './resize-channels-last.js';
import { vectorToColumn } from './vector-to-column.js';
import { widenBroadcast } from './widen-broadcast.js';

/** Each gives one node a form with a faster float kernel, if it fits. They come last, since they would hide it from other rules. */
const FASTER_FORMS = [resizeChannelsLast, vectorToColumn, widenBroadcast, repeatSharedRow];

export function speedUpFloats(graph: Graph, floats: readonly Node[]): void {
  for (const node of floats) for (const rewrite of FASTER_FORMS) rewrite(graph, node);
}
