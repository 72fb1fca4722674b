const HEADER = 44;

/** One channel of 16 bits. */
export function wavOf(wave: Float32Array, rate: number): Buffer {
  const file = Buffer.alloc(HEADER + 2 * wave.length);
  file.write('RIFF....WAVEfmt ');
  file.writeUInt32LE(file.length - 8, 4);
  file.writeUInt32LE(16, 16);
  // Plain integers, and one channel
  file.writeUInt16LE(1, 20);
  file.writeUInt16LE(1, 22);
  file.writeUInt32LE(rate, 24);
  // The bytes of a second and of a sample, and its bits
  file.writeUInt32LE(2 * rate, 28);
  file.writeUInt16LE(2, 32);
  file.writeUInt16LE(16, 34);
  file.write('data', 36);
  file.writeUInt32LE(2 * wave.length, 40);
  for (const [at, value] of wave.entries())
    file.writeInt16LE(Math.round(32767 * Math.max(-1, Math.min(1, value))) || 0, HEADER + 2 * at);
  return file;
}
