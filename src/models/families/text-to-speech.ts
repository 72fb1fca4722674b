import { findDurationRoundings } from '../../ir/shapes/durations.js';
import type { Family } from './family.js';
import { SINGLE_GRAPH } from './single-graph.js';

/** From phonemes to speech, as Piper's voices are. */
export const VOICE: Family = {
  ...SINGLE_GRAPH,
  name: 'voice',
  recognize: ({ parts, main }) =>
    parts.length === 1 && findDurationRoundings(main.graph).length ? 'it predicts durations' : undefined,
  // Its ranges follow its usual peaks and not its rarest, and each sample has hundreds of frames.
  counts: () => ({ calibrating: 24 }),
};
