import { type Envelope, envelopesOf, rangeOf } from '../calibrate/envelopes.js';
import type { Extremes } from '../calibrate/extremes.js';
import type { Graph } from '../graph/graph.js';
import type { GridOptions } from '../plan/grids.js';
import type { Placement, Range } from '../plan/plan.js';
import { isRectifier } from '../targets/operators.js';
import { chooseGains } from './choose-gains.js';
import { chooseShifts } from './choose-shifts.js';
import { type Encodings, encodeChannels, encodingsOf } from './encode-channels.js';
import type { ChannelMap } from './trace-channels.js';

/** One way to turn the extremes into ranges. Which is best depends on the model, so several are tried. */
export interface Recipe {
  /** Room above each channel's largest value, in standard deviations of its per-sample peak. */
  headroom: number;
  /** Absent where channels are left as they are. */
  densePower?: number;
}

export interface Equalized {
  graph: Graph;
  encodings: Encodings;
  ranges: Map<string, Range>;
  /** The same without headroom. */
  observed: Map<string, Range>;
}

export interface EqualizeInputs {
  graph: Graph;
  placement: Placement;
  map: ChannelMap;
  options: GridOptions;
}

/** Scales and shifts the channels of each quantized tensor so that all of them fill its one grid. */
export function equalize(
  inputs: EqualizeInputs,
  extremes: ReadonlyMap<string, Extremes>,
  { headroom, densePower }: Recipe,
): Equalized {
  const { graph, placement, map } = inputs;
  const envelopes = envelopesOf(graph, placement, extremes, headroom);
  let encodings: Encodings = new Map();
  if (densePower !== undefined) {
    const shifts = chooseShifts(graph, map, envelopes);
    encodings = encodingsOf(map, chooseGains({ ...inputs, envelopes, shifts }, densePower), shifts);
  }
  const rangeFor = (name: string, envelope: Envelope): Range => {
    const range = rangeOf(envelope, encodings.get(name));
    // Gains blow up the negatives that a rectifier discards. Charging those to the naive pair would rig the ablation.
    const discarded = placement.pairs.get(name)?.naive && isRectifier(graph.value(name).soleConsumer);
    return discarded ? { ...range, low: rangeOf(envelope).low } : range;
  };
  const [ranges, observed] = [envelopes, envelopesOf(graph, placement, extremes, 0)].map(
    (all) => new Map([...all].map(([name, envelope]) => [name, rangeFor(name, envelope)])),
  );
  return { graph: encodings.size ? encodeChannels(graph, map, encodings) : graph, encodings, ranges, observed };
}
