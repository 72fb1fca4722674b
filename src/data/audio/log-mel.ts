import { withLinearAlgebra } from '../../backends/runtime/linear-algebra.js';
import { meanAndVariance } from '../../common/math.js';
import { computeBandPower, createMelFilterBank, hannWindow, reflectIndex } from '../../common/mel.js';

/** Whisper's spectrogram. */
export interface LogMelConfig {
  bands: number;
  /** Of one frame, and from one to the next, in samples. */
  size: number;
  hop: number;
  /** Of the whole window, in samples. */
  length: number;
}

/** How a wave becomes a model's input. */
export interface AudioFeatureConfig {
  rate: number;
  /** To a mean of 0 and a variance of 1, clip by clip. */
  normalizes: boolean;
  logMel?: LogMelConfig;
}

/** Whisper's own constants: the highest pitch, the least power, and the decades kept below a clip's peak. */
const WHISPER = { top: 8000, floor: 1e-10, decades: 8 };
const VARIANCE_FLOOR = 1e-7;

export function normalizeWaveform(wave: Float32Array): Float32Array {
  const { mean, variance } = meanAndVariance(wave);
  return wave.map((x) => (x - mean) / Math.sqrt(variance + VARIANCE_FLOOR));
}

/** As [sample][bin, with its two parts]. The window is no power of two, so the transform is one product of matrices. */
function fourierBasis(size: number, columns: number): Float32Array {
  const window = hannWindow(size);
  return new Float32Array(size * columns).map((_, at) => {
    const [sample, column] = [Math.floor(at / columns), at % columns];
    const angle = (2 * Math.PI * sample * (column >> 1)) / size;
    return window[sample] * (column % 2 ? Math.sin(angle) : Math.cos(angle));
  });
}

/** As [band][frame], for a wave that is no longer than the window. Silence fills the rest. */
export async function computeLogMel(
  wave: Float32Array,
  rate: number,
  { bands, size, hop, length }: LogMelConfig,
): Promise<Float32Array> {
  const frames = Math.floor(length / hop);
  const heard = Math.min(frames, Math.ceil((wave.length + size) / hop));
  const rows = new Float32Array(heard * size);
  for (let frame = 0; frame < heard; frame++) {
    for (let i = 0; i < size; i++)
      rows[frame * size + i] = wave[reflectIndex(frame * hop + i - (size >> 1), length)] ?? 0;
  }
  const columns = 2 * ((size >> 1) + 1);
  const basis = { rows: size, columns, values: fourierBasis(size, columns) };
  const spectra = await withLinearAlgebra((algebra) =>
    algebra.multiply({ rows: heard, columns: size, values: rows }, basis),
  );
  const levels = new Float32Array(bands * frames).fill(Math.log10(WHISPER.floor));
  for (const [band, filter] of createMelFilterBank('slaney', { bands, size, rate, top: WHISPER.top }).entries()) {
    for (let frame = 0; frame < heard; frame++) {
      const power = computeBandPower(filter, spectra.subarray(frame * columns));
      levels[band * frames + frame] = Math.log10(Math.max(power, WHISPER.floor));
    }
  }
  const least = levels.reduce((peak, level) => Math.max(peak, level)) - WHISPER.decades;
  return levels.map((level) => (Math.max(level, least) + 4) / 4);
}
