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
import { compared } from './evaluate.js';
import { judged, verdictOn } from './judged.js';
import { type Chosen, finished, search } from './search.js';

type Dtype = Choice<'dtype'>;

/** By transformers.js's names. `q8` is its default in WebAssembly, and the others are loaded on WebGPU. */
const VARIANTS: Record<Dtype, { suffix: string } & Pick<QuantizeOptions, 'target' | 'precision'>> = {
  q8: { suffix: '_quantized', target: 'web', precision: 'auto' },
  fp16: { suffix: '_fp16', target: 'webgpu', precision: 'fp16' },
  q4: { suffix: '_q4', target: 'webgpu', precision: 'int4' },
  q4f16: { suffix: '_q4f16', target: 'webgpu', precision: 'int4' },
};
const OF_ONE_VARIANT = ['unsupported-model', 'verification-failed', 'budget-not-met'];
/** In per cent, and in decibels where there are no answers. */
const BROKEN = { agreement: 50, sqnr: 3 };

function faultIn(fidelity: QuantizeResult['fidelity']): string | undefined {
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
  const made: { suffix: string; graphs: Graph[] }[] = [];
  let first: QuantizeResult | undefined;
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
      // The result tells of the first variant. The table needs no more of the others than their answers.
      const whole = first ? undefined : (await judged(chosen, own)).result;
      const { fidelity, output } = whole ?? verdictOn(chosen, await compared(chosen, own), own);
      const leftOut = faultIn(fidelity);
      variants.push({ dtype, bytes: output.bytes, fidelity, leftOut });
      if (leftOut) continue;
      made.push({ suffix, graphs: chosen.graphs });
      first ??= whole;
    } catch (error) {
      if (!(error instanceof KenosisError && OF_ONE_VARIANT.includes(error.code))) throw error;
      variants.push({ dtype, leftOut: error.message });
    }
  }
  if (!first) throw new KenosisError('verification-failed', `No variant can be written. ${variants[0].leftOut}`);
  const result = { ...first, variants };
  const stored = storeForHub(base.model, made, variantsTable(result), base.options);
  return { result: { ...result, folder: stored.fields.folder }, stored };
}
