# The Simons Observatory's small telescopes, in a few minutes: from 6 x 4 simulated splits to r.
# Beams, baseline depths and optimistic knees are those of the public SO noise calculator (v3.1.2),
# and the foregrounds those of arXiv:2302.04276.
nside: 128
bins: {lmin: 30, width: 10}
lmax: 249

mask:
  cap: {lon_deg: 0, lat_deg: -45, radius_deg: 36.87}   # 10% of the sky, evenly covered
windows:
  standard: {kind: analytic, profile: C2, length_arcmin: 300}
  pure: {kind: optimal, bands_per_set: 8}

maps:                           # one of four splits has twice the noise of the whole survey
  f027:                         # for real maps, add file: "f027_split{split}.fits"
    <<: &all {splits: 4, fields: QU}
    frequency_ghz: 27
    beam: {fwhm_arcmin: 91}
    noise: {uK_arcmin: 69.8, knee: {ell: 15, alpha: -2.4}}
  f039:
    <<: *all
    frequency_ghz: 39
    beam: {fwhm_arcmin: 63}
    noise: {uK_arcmin: 43.2, knee: {ell: 15, alpha: -2.4}}
  f093:
    <<: *all
    frequency_ghz: 93
    beam: {fwhm_arcmin: 30}
    noise: {uK_arcmin: 8, knee: {ell: 25, alpha: -2.5}}
  f145:
    <<: *all
    frequency_ghz: 145
    beam: {fwhm_arcmin: 17}
    noise: {uK_arcmin: 10.2, knee: {ell: 25, alpha: -3}}
  f225:
    <<: *all
    frequency_ghz: 225
    beam: {fwhm_arcmin: 11}
    noise: {uK_arcmin: 18, knee: {ell: 35, alpha: -3}}
  f280:
    <<: *all
    frequency_ghz: 280
    beam: {fwhm_arcmin: 9}
    noise: {uK_arcmin: 46.4, knee: {ell: 40, alpha: -3}}
pairs: coadds
shared_weights: true            # so that foregrounds cancel between the frequencies

theory: {name: planck2018, r: 0.01}
foregrounds:
  dust:
    {pivot_ghz: 353, beta: 1.54, temperature_K: 20,
     EE: {amplitude: 56, alpha: -0.32}, BB: {amplitude: 28, alpha: -0.16}}
  synchrotron:
    {pivot_ghz: 23, beta: -3,
     EE: {amplitude: 3.2, alpha: -0.7}, BB: {amplitude: 1.6, alpha: -0.93}}

simulations: {count: 50, mock_data: true}
covariance: {probes: 2}
fit: {parameters: [r, A_lens, dust, synchrotron]}
# sacc: [bbpower]               # needs the sacc package
