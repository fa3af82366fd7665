* AERMOD (24142 ): Lines that share their files                                             01/02/27
* AERMET ( 24142):                                                                          07:30:21
* MODELING OPTIONS USED:   NonDFAULT  CONC  FLAT  FLGPOL  RURAL
*         PLOT FILE OF PERIOD VALUES AVERAGED ACROSS   0 YEARS FOR SOURCE GROUP: ALL     
*         FOR A TOTAL OF     4 RECEPTORS.
*         FORMAT: (3(1X,F13.5),3(1X,F8.2),2X,A6,2X,A8,2X,I8.8,2X,A8)                                                                                                                                                      
*        X             Y      AVERAGE CONC    ZELEV    ZHILL    ZFLAG    AVE     GRP      NUM HRS   NET ID
* ____________  ____________  ____________   ______   ______   ______  ______  ________  ________  ________
     -50.00000      45.00000      97.74250     0.00     0.00     1.80  PERIOD  ALL       00000048  NET1    
      60.00000      45.00000     109.43094     0.00     0.00     1.80  PERIOD  ALL       00000048  NET1    
      30.00000     -20.00000     109.25064     0.00     0.00     1.80  PERIOD  ALL       00000048          
     120.00000      90.00000      49.38878     0.00     0.00     4.50  PERIOD  ALL       00000048          
* AERMOD (24142 ): Lines that share their files                                             01/02/27
* AERMET ( 24142):                                                                          07:30:21
* MODELING OPTIONS USED:   NonDFAULT  CONC  FLAT  FLGPOL  RURAL
*         PLOT FILE OF  HIGH   1ST HIGH 24-HR VALUES FOR SOURCE GROUP: ALL     
*         FOR A TOTAL OF     4 RECEPTORS.
*         FORMAT: (3(1X,F13.5),3(1X,F8.2),3X,A5,2X,A8,2X,A5,5X,A8,2X,I8)                                                                                                                                                  
*        X             Y      AVERAGE CONC    ZELEV    ZHILL    ZFLAG    AVE     GRP       RANK     NET ID   DATE(CONC)
* ____________  ____________  ____________   ______   ______   ______  ______  ________  ________  ________  ________
     -50.00000      45.00000     103.92855     0.00     0.00     1.80   24-HR  ALL         1ST     NET1      20022824
      60.00000      45.00000     111.52957     0.00     0.00     1.80   24-HR  ALL         1ST     NET1      20022724
      30.00000     -20.00000     120.42333     0.00     0.00     1.80   24-HR  ALL         1ST               20022724
     120.00000      90.00000      49.71418     0.00     0.00     4.50   24-HR  ALL         1ST               20022724
* AERMOD (24142 ): Lines that share their files                                             01/02/27
* AERMET ( 24142):                                                                          07:30:21
* MODELING OPTIONS USED:   NonDFAULT  CONC  FLAT  FLGPOL  RURAL
*         PLOT FILE OF  HIGH   1ST HIGH  8-HR VALUES FOR SOURCE GROUP: MAIN    
*         FOR A TOTAL OF     4 RECEPTORS.
*         FORMAT: (3(1X,F13.5),3(1X,F8.2),3X,A5,2X,A8,2X,A5,5X,A8,2X,I8)                                                                                                                                                  
*        X             Y      AVERAGE CONC    ZELEV    ZHILL    ZFLAG    AVE     GRP       RANK     NET ID   DATE(CONC)
* ____________  ____________  ____________   ______   ______   ______  ______  ________  ________  ________  ________
     -50.00000      45.00000     118.30598     0.00     0.00     1.80    8-HR  MAIN        1ST     NET1      20022808
      60.00000      45.00000     115.65983     0.00     0.00     1.80    8-HR  MAIN        1ST     NET1      20022724
      30.00000     -20.00000     129.19097     0.00     0.00     1.80    8-HR  MAIN        1ST               20022724
     120.00000      90.00000      44.17121     0.00     0.00     4.50    8-HR  MAIN        1ST               20022724
* AERMOD (24142 ): Lines that share their files                                             01/02/27
* AERMET ( 24142):                                                                          07:30:21
* MODELING OPTIONS USED:   NonDFAULT  CONC  FLAT  FLGPOL  RURAL
*         PLOT FILE OF  HIGH   2ND HIGH  8-HR VALUES FOR SOURCE GROUP: MAIN    
*         FOR A TOTAL OF     4 RECEPTORS.
*         FORMAT: (3(1X,F13.5),3(1X,F8.2),3X,A5,2X,A8,2X,A5,5X,A8,2X,I8)                                                                                                                                                  
*        X             Y      AVERAGE CONC    ZELEV    ZHILL    ZFLAG    AVE     GRP       RANK     NET ID   DATE(CONC)
* ____________  ____________  ____________   ______   ______   ______  ______  ________  ________  ________  ________
     -50.00000      45.00000     114.46302     0.00     0.00     1.80    8-HR  MAIN        2ND     NET1      20022724
      60.00000      45.00000      98.15586     0.00     0.00     1.80    8-HR  MAIN        2ND     NET1      20022824
      30.00000     -20.00000     100.05634     0.00     0.00     1.80    8-HR  MAIN        2ND               20022824
     120.00000      90.00000      41.16629     0.00     0.00     4.50    8-HR  MAIN        2ND               20022824
