import type { DynamicRule } from '../blocks/forms.js';
import { formsOf } from '../blocks/forms.js';
import { observe } from '../blocks/rows.js';
import { weightsIn } from '../blocks/uses.js';
import { inBlocks } from '../blocks/write-blocks.js';
import type { Sample } from '../data/dataset.js';
import type { CallStyle } from '../measure/fidelity/baseline.js';
import { Baseline, loaded } from '../measure/fidelity/baseline.js';
import { valueCount } from '../measure/fidelity/examples.js';
import type { Part, Run } from '../prepare/run.js';
import type { Samples } from '../prepare/samples.js';
import { calibrating } from '../prepare/samples.js';
import { logitsName } from '../protocols/generate/generator.js';
import { tallyOfTokens } from '../protocols/generate/tally-tokens.js';
import type { Feed } from '../runtime/session.js';
import { once } from '../support/once.js';
import type { Built, Format, Offer } from './format.js';
import { builtInBlocks, ignoredByBlocks, readyForBlocks } from './in-blocks.js';

/** From the fastest to the most faithful. */
const BLOCK_SIZES = [128, 64, 32];
/** In nats. Up to about this divergence, 97 in 100 top tokens stay the same. */
const FAITHFUL = 0.002;
/** A plan's predicted error, for each weight of its blocks. Halving them leaves at least half of the divergence. */
const ERROR_BY_BLOCK = 1e-5;
/** FP32's logits on the samples that choose a block size are kept, up to this many values. */
const KEPT_LOGITS = 2 ** 24;
/** A scale is a float16. */
const SCALE_BYTES = 2;

/** What an encoder of features gives is long and normalized, so dynamic quantization per tensor suits the layers that read it. */
const BEHIND_FEATURES: DynamicRule = { leastRows: 256, mostNoise: Infinity };

async function offer(parts: readonly Part[], samples: Samples, run: Run): Promise<Offer> {
  const { protocol, settings, job } = run;
  const ready = await readyForBlocks(parts, samples, run);
  const { own, among, matrices } = ready;

  // One pass of FP32 shows the rows that each matrix multiplies, and gives the logits to judge a block size by.
  job.enter('calibrate');
  const data = calibrating(samples, run);
  const byTokens: CallStyle = {
    caller: (...given) => protocol.caller(...given),
    newTally: () => tallyOfTokens(logitsName(run.model.main.graph)),
  };
  const fp32 = new Baseline(run.baseline.evidence, { graphs: among(own), calling: byTokens });
  const judges: string[] = [];
  let room = KEPT_LOGITS;
  const note = ({ names }: Sample, want: Feed): void => {
    if (room > 0) judges.push(names[0]);
    room -= valueCount(want);
  };
  const seen = await observe(fp32.graphs, {
    matrices,
    withHessians: false,
    exercise: (runners) => fp32.over(data, 'Calibrating', note, loaded(fp32.graphs, runners)),
  });

  const dynamic = parts.length < run.parts.length ? BEHIND_FEATURES : undefined;
  const scaleBytes = (block: number): number => SCALE_BYTES * weightsIn(matrices) * (1 / block - 1 / BLOCK_SIZES[0]);
  const build = async (block: number): Promise<Built> => {
    job.enter('refine');
    const forms = await formsOf(matrices, { bits: 8, block, dynamic }, seen, job);
    const graphs = own.map((graph) => inBlocks(graph, (matrix) => forms.get(matrix), settings.target));
    return {
      ...builtInBlocks(ready, graphs, job),
      optionalBytes: scaleBytes(block),
      within: (bytes) => build(BLOCK_SIZES.findLast((size) => scaleBytes(size) <= bytes) ?? BLOCK_SIZES[0]),
    };
  };

  /** The largest blocks that keep the answers, or else the smallest. */
  const choose = once(async (): Promise<{ block: number; built: Built }> => {
    for (let block = BLOCK_SIZES[0]; ; ) {
      const built = await build(block);
      const smaller = BLOCK_SIZES.filter((size) => size < block);
      if (!smaller.length) return { block, built };
      const tally = await fp32.judge(among(await built.graphs(false)), data.only(...judges), 'Checking the choice');
      const { divergence = 0 } = tally.answers();
      job.log(`Blocks of ${block} diverge by ${(1000 * divergence).toFixed(2)} thousandths of a nat`);
      if (divergence <= FAITHFUL) return { block, built };
      block = smaller.find((size) => (divergence * size) / block <= FAITHFUL) ?? Math.min(...smaller);
    }
  });
  return {
    parts,
    samples,
    unearned: ready.unearned,
    limit: 'even in the smallest blocks',
    usual: async () => (await choose()).built,
    async plans() {
      const usual = await choose();
      return BLOCK_SIZES.filter((size) => size <= usual.block).map((block) => ({
        error: ERROR_BY_BLOCK * block,
        build: async () => (block === usual.block ? usual.built : build(block)),
      }));
    },
  };
}

/** Weights of eight bits in blocks. The kernel quantizes its input in the same blocks as it runs, so no range is fixed. */
export const EIGHT_BIT_BLOCKS: Format = {
  name: 'weights in blocks',
  takes: ({ generates = false }, { settings: { precision } }) =>
    generates && (precision === 'auto' || precision === 'int8'),
  leastBytes: 1,
  ignores: ignoredByBlocks,
  offers: async (parts, samples, run) => [await offer(parts, samples, run)],
};
