import { findDurationRoundings } from '../../ir/shapes/durations.js';
import type { ModelFamily } from './family.js';
import { SINGLE_GRAPH } from './single-graph.js';

/** From phonemes to speech, as Piper's voices are. */
export const TEXT_TO_SPEECH: ModelFamily = {
  ...SINGLE_GRAPH,
  name: 'voice',
  recognize: ({ parts, main }) =>
    parts.length === 1 && findDurationRoundings(main.graph).length ? 'it predicts durations' : undefined,
  // Its ranges follow its usual peaks and not its rarest, and each sample has hundreds of frames.
  getSampleCounts: () => ({ calibration: 24 }),
};
