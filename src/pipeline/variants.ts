import { CHOICES, type Choice } from '../api/choices.js';
import type { QuantizeOptions } from '../api/options.js';
import type { QuantizeResult } from '../api/results.js';
import type { Graph } from '../graph/graph.js';
import { hasEnough } from '../measure/fidelity/reading.js';
import { worstOutput } from '../measure/fidelity/worst-output.js';
import { type Storable, storeForHub } from '../output/store.js';
import type { Run } from '../prepare/run.js';
import { headline } from '../report/answers.js';
import { dB } from '../report/format.js';
import { variantsTable } from '../report/tables.js';
import { KenosisError } from '../support/errors.js';
import { settingsOf } from '../targets/settings.js';
import { judged } from './judged.js';
import { type Chosen, finished, search } from './search.js';

type Dtype = Choice<'dtype'>;

/** By transformers.js's names. `q8` is its default in WebAssembly, and the others are loaded on WebGPU. */
const VARIANTS: Record<Dtype, { suffix: string } & Pick<QuantizeOptions, 'target' | 'precision'>> = {
  q8: { suffix: '_quantized', target: 'web', precision: 'auto' },
  fp16: { suffix: '_fp16', target: 'webgpu', precision: 'fp16' },
  q4: { suffix: '_q4', target: 'webgpu', precision: 'int4' },
  q4f16: { suffix: '_q4f16', target: 'webgpu', precision: 'int4' },
};
/** In per cent, and in decibels where there are no answers. */
const BROKEN = { agreement: 50, sqnr: 3 };

function faultIn({ fidelity }: QuantizeResult): string | undefined {
  const { agreement } = fidelity.answers;
  const sqnr = worstOutput(fidelity.outputs)?.sqnr ?? Infinity;
  const isBroken =
    agreement !== null && hasEnough(fidelity.answers) ? agreement < BROKEN.agreement : sqnr < BROKEN.sqnr;
  return isBroken ? `It is broken: ${headline(fidelity) ?? dB(sqnr)}.` : undefined;
}

/** Makes each variant on the same samples and the same outputs of FP32. The two of four bits share all but their last step. */
export async function quantizeVariants(
  dtypes: readonly Dtype[],
  base: Run,
): Promise<{ result: QuantizeResult; stored: Storable }> {
  const searched = new Map<string, Promise<Chosen>>();
  const made: { suffix: string; graphs: Graph[]; result: QuantizeResult }[] = [];
  const variants: NonNullable<QuantizeResult['variants']> = [];
  for (const dtype of CHOICES.dtype.filter((own) => dtypes.includes(own))) {
    const { suffix, ...flags } = VARIANTS[dtype];
    const options = { ...base.options, ...flags };
    const { target, precision } = settingsOf(options);
    const run = { ...base, options, settings: { ...base.settings, target, precision } };
    const inFloat32: Run = { ...run, settings: { ...run.settings, target: { ...target, arithmetic: 'float32' } } };
    try {
      // The search leaves the arithmetic alone, so either variant may finish its result.
      const found = searched.get(precision) ?? search(inFloat32);
      searched.set(precision, found);
      const plain = await found;
      const own = dtype.endsWith('16') ? run : inFloat32;
      const chosen = own === run ? await finished(plain, plain.builds, run) : plain;
      const { result } = await judged(chosen, own);
      const leftOut = faultIn(result);
      variants.push({ dtype, bytes: result.output.bytes, fidelity: result.fidelity, leftOut });
      if (!leftOut) made.push({ suffix, graphs: chosen.graphs, result });
    } catch (error) {
      if (
        !(error instanceof KenosisError) ||
        !['unsupported-model', 'verification-failed', 'budget-not-met'].includes(error.code)
      )
        throw error;
      variants.push({ dtype, leftOut: error.message });
    }
  }
  if (!made.length) throw new KenosisError('verification-failed', `No variant can be written. ${variants[0].leftOut}`);
  const result = { ...made[0].result, variants };
  const stored = storeForHub(base.model, made, variantsTable(result), base.options);
  return { result: { ...result, folder: stored.fields.folder }, stored };
}
